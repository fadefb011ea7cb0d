// PORTSIDE_SCREENSHOTS names a folder for pictures of the page. docs/trace.png is its `request.png`.
import { once } from 'node:events';
import { readFileSync, statSync } from 'node:fs';
import { request, type RequestOptions } from 'node:http';
import { join } from 'node:path';
import { chromium, type Page } from 'playwright-core';
import { expect, onTestFinished } from 'vitest';
import { ownEngineTest } from '../support/engine';
import { runningShop, tagStackStandIns } from '../support/examples';
import { docker, must } from '../support/run';
import { tracing } from '../support/trace';

const MARKUP = '</script><img/src=x/onerror=document.title=1>';

async function openBrowser() {
  const browser = await chromium.launch({ executablePath: '/usr/bin/chromium' });
  onTestFinished(() => browser.close());
  const page = await browser.newPage({ viewport: { width: 1200, height: 680 } });
  const complaints: string[] = [];
  const urls: string[] = [];
  page.on('pageerror', ({ message }) => complaints.push(message));
  page.on('console', (message) => complaints.push(message.text()));
  page.on('request', (asked) => urls.push(asked.url()));
  return { page, complaints, urls };
}

async function picture(page: Page, name: string) {
  const folder = process.env.PORTSIDE_SCREENSHOTS;
  if (folder) await page.screenshot({ path: join(folder, `${name}.png`) });
}

async function statusOf(url: string, options: RequestOptions = {}) {
  const [response] = await once(request(url, options).end(), 'response');
  return response.destroy().statusCode;
}

ownEngineTest(
  'the page shows a live trace to its owner alone, and the saved page shows the same',
  async () => {
    await tagStackStandIns();
    const cwd = await runningShop();
    const trace = await tracing('--web --full -o page.html', { cwd });
    const [url] = /http:\S+/.exec(trace.output().stderr)!;
    const { origin, search, port } = new URL(url);
    expect([
      await statusOf(origin),
      await statusOf(`${origin}/calls?token=${'0'.repeat(32)}`),
      await statusOf(url, { headers: { host: `other.test:${port}` } }),
      await statusOf(`${origin}/calls${search}`, { method: 'POST' }),
    ]).toEqual([403, 403, 403, 405]);
    expect(await must('ss', ['-Hltn', `sport = ${port}`])).toMatch(
      /^\S+ +\d+ +\d+ +127.0.0.1:\d+ .*$/,
    );

    const { page, complaints, urls } = await openBrowser();
    const texts = (selector: string) => () => page.locator(selector).allTextContents();
    const poll = <Value>(read: () => Promise<Value>) => expect.poll(read, { interval: 50 });
    await page.goto(url);
    await poll(texts('.status, h2')).toEqual(['Live', 'Waiting for the first call']);
    await picture(page, 'empty');

    const curl = (...args: string[]) => must('curl', ['-s', ...args], { cwd });
    for (const path of ['', 'cart', 'report', 'cart']) await curl(`127.0.0.1:8080/${path}`);
    await curl('-H', 'Authorization: Bearer hunter2', '-d', MARKUP, '127.0.0.1:8080/orders');
    await poll(texts('.row .summary')).toEqual([
      'GET / 200',
      'GET /cart 200',
      'GET /report 200',
      'GET /cart 200',
      'POST /orders 502',
    ]);
    expect((await texts('.box')()).sort()).toEqual(['api', 'cache', 'db', 'host', 'web']);
    expect(await page.getByLabel('api to db: 14 calls, 1 error').count()).toBe(1);

    await page.keyboard.press('/');
    await page.keyboard.type('sales >400ms');
    await poll(texts('.row .summary')).toEqual(['GET /report 200']);
    await page.keyboard.press('ArrowDown');
    await poll(texts('.waterfall .label')).toContainEqual(
      'dbselect price from products where id = ?×8',
    );
    await page.keyboard.press('Escape');
    await page.getByRole('button', { name: 'select total from sales' }).click();
    await poll(texts('.details pre')).toEqual(['select total from sales']);
    await page.setViewportSize({ width: 1200, height: 390 });
    await picture(page, 'request');
    await page.setViewportSize({ width: 1200, height: 680 });

    await page.keyboard.press('f');
    await poll(texts('.row .summary')).toEqual(['POST /orders 502']);
    await page.keyboard.press('j');
    await poll(texts('.details pre')).toContain(MARKUP);
    const background = () => page.evaluate('getComputedStyle(document.body).backgroundColor');
    const light = await background();
    await page.emulateMedia({ colorScheme: 'dark' });
    expect(await background()).not.toBe(light);
    await picture(page, 'dark');
    await page.setViewportSize({ width: 390, height: 700 });
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(390);
    await picture(page, 'narrow');
    await page.setViewportSize({ width: 1200, height: 680 });
    await page.keyboard.press('Escape');
    await page.keyboard.press('Escape');

    const load = 'redis-benchmark -h cache -t set -n 10000 -r 9999 -c 1 -P 10 -q';
    await docker(`run --rm --network shop_stores --name load redis:7-alpine ${load}`);
    const total = /^10,0\d\d calls, 3 errors$/;
    await poll(texts('.totals')).toEqual([expect.stringMatching(total)]);
    await page.keyboard.press('End');
    await poll(texts('[aria-selected=true] .summary')).toEqual([
      expect.stringMatching(/^SET key:/),
    ]);
    expect(await page.locator('.row').count()).toBeLessThan(100);
    await picture(page, 'busy');

    await trace.interrupt();
    await poll(texts('.status')).toEqual(['Ended']);
    const file = join(cwd, 'page.html');
    expect(statSync(file).mode & 0o777).toBe(0o600);
    expect(readFileSync(file, 'utf8')).not.toContain('hunter2');
    expect(urls.splice(0).map((each) => new URL(each).origin)).toEqual([origin, origin]);
    await page.goto(`file://${file}`);
    await poll(texts('.status, .totals')).toEqual(['Saved', expect.stringMatching(total)]);
    expect(await page.title()).toBe('shop · Portside');
    expect([urls, complaints]).toEqual([[`file://${file}`], []]);
    const inject =
      "document.body.append(Object.assign(document.createElement('script'), { text: 'document.title = 1' }))";
    await page.evaluate(inject);
    expect(await page.title()).toBe('shop · Portside');
  },
);

import { realpathSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { chromium } from 'playwright-core';
import { expect, onTestFinished } from 'vitest';
import { composeProject } from '../support/compose';
import { nodeImage, ownEngineTest } from '../support/engine';
import { folderWith, must, ok, portside, portsideInBackground, ROOT } from '../support/run';
import { freePort } from '../support/traffic';

const MODULES = realpathSync(join(ROOT, 'node_modules'));
const VITE = `${MODULES}/vite/bin/vite.js`;

/** A checkout of a Vite project. Its server listens on the container's loopback, as Vite does by default. */
async function checkout() {
  const app = folderWith({
    'index.html': '<h1></h1><script type="module" src="/main.js"></script>',
    'main.js': '',
  });
  const edit = (title: string) =>
    writeFileSync(
      join(app, 'main.js'),
      `document.querySelector('h1').textContent = '${title}'; import.meta.hot.accept();`,
    );
  edit('at first');
  const web = {
    image: await nodeImage(),
    init: true,
    working_dir: '/app',
    command: ['node', VITE],
    volumes: [`${app}:/app`, `${MODULES}:${MODULES}:ro`],
    healthcheck: { test: 'wget -qO- localhost:5173', interval: '500ms', retries: 120 },
  };
  const { folder, name } = await composeProject({ services: { web } }, '--wait');
  return { app, edit, cwd: folder, host: `web-${name}.localhost` };
}

ownEngineTest(
  'in Chromium, two checkouts have their own cookies and hot reload, also over HTTPS and under dev',
  async () => {
    const checkouts = await Promise.all([checkout(), checkout()]);
    const env = { ...process.env, HOME: folderWith() };
    let advice = '';
    for (const { cwd } of checkouts) {
      await ok('serve', { cwd });
      advice = (await portside('serve --https', { cwd, env: { HOME: env.HOME } })).stderr;
    }
    // The browser trusts the authority by the command that Portside has printed.
    await must('sh', ['-c', /.*certutil .*/.exec(advice)![0]], { env });
    const browser = await chromium.launch({ executablePath: '/usr/bin/chromium', env });
    onTestFinished(() => browser.close());
    const context = await browser.newContext();

    async function visitBoth(scheme: string, round: string) {
      const pages = await Promise.all(
        checkouts.map(async ({ host }) => {
          const page = await context.newPage();
          const isConnected = page.waitForEvent(
            'console',
            (message) => message.text() === '[vite] connected.',
          );
          await page.goto(`${scheme}://${host}`);
          await isConnected;
          await page.waitForSelector('h1:not(:empty)');
          await page.evaluate(
            `document.cookie = 'owner=${host}; path=/'; window.isSamePage = true`,
          );
          return page;
        }),
      );
      for (const { host, edit } of checkouts) edit(`${host} after ${round}`);
      for (const [index, page] of pages.entries()) {
        const { host } = checkouts[index]!;
        await expect.poll(() => page.textContent('h1')).toBe(`${host} after ${round}`);
        expect(await page.evaluate('[document.cookie, window.isSamePage]')).toEqual([
          `owner=${host}`,
          true,
        ]);
        await page.close();
      }
    }
    await visitBoth('http', 'plain');
    await visitBoth('https', 'secure');

    const [{ cwd, app, host }] = checkouts;
    const port = await freePort();
    const dev = {
      web: {
        ports: `5173:${port}`,
        dir: app,
        command: ['node', VITE, '--port', port, '--base', '/mine/'],
      },
    };
    writeFileSync(join(cwd, 'portside.yaml'), JSON.stringify({ dev }));
    const running = portsideInBackground('dev', { cwd });
    await expect
      .poll(() => running.output().stdout || running.output().stderr)
      .toContain('ready in');
    // Only the process on this machine has that base.
    const page = await context.newPage();
    await expect
      .poll(async () => (await page.goto(`https://${host}`))!.url())
      .toBe(`https://${host}/mine/`);
    await visitBoth('https', 'dev');
    running.child.kill();
    await running.done;
    await ok('stop --all');
  },
  240_000,
);

import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import type { ReplayResult } from '../../src/replay/steps';
import { holdings, refused, tidyTest } from '../support/engine';
import { grpcClient, httpService } from '../support/http';
import { docker, must, ok, portside, portsideInBackground } from '../support/run';
import { terminal } from '../support/terminal';
import { CALLING_SERVICE, callingShop, jsonLines, tracing } from '../support/trace';
import { freePort } from '../support/traffic';

type Got = { method: string; url: string; headers: Record<string, string>; body: string };

const outcomes = (stdout: string) =>
  jsonLines<ReplayResult>(stdout).map(
    ({ to, method, path, oldStatus, status, skipped, error }) =>
      `${to} ${method} ${path} ${oldStatus} ${skipped ?? error ?? status}`,
  );

tidyTest(
  'replay sends what a trace has recorded, to a container or to a run, and only what it may',
  async () => {
    const rpcPort = await freePort();
    const shop = await callingShop({ rpc: httpService({ ports: [`127.0.0.1:${rpcPort}:81`] }) });
    const { cwd } = shop;
    const received = async () => jsonLines<Got>(await docker(`logs ${shop.replica('api')}`));
    const trace = await tracing('--json -o calls.har', { cwd });
    const send = (path: string, init?: RequestInit) =>
      fetch(`http://127.0.0.1:${shop.published}${path}`, init).then((answer) => answer.text());
    await send('/order?call=http://stock/');
    const headers = { authorization: 'Bearer hunter2', 'x-note': `it's $(true) "so"` };
    await send('/flaky', { method: 'POST', headers, body: new Uint8Array([0, 255, 10]) });
    await send('/upload', { method: 'PUT', body: 'x'.repeat(3 << 20) });
    await expect.poll(() => grpcClient(rpcPort)().catch(String)).toContain('status 0');
    await trace.interrupt();
    expect(trace.output().stdout).not.toContain('hunter2');
    expect(statSync(join(cwd, 'calls.har')).mode & 0o777).toBe(0o600);
    const again = await tracing('-o calls.har', { cwd });
    expect(await again.interrupt()).toContain('calls.har is as it was');
    const original = (await received())[1]!;
    const isLikeOriginal = ({ method, url, body, headers: got }: Got) =>
      expect({ method, url, body, headers: got }).toMatchObject({ ...original, headers });

    await refused('replay calls.har', /can change things.*POST \/flaky.*--yes/s, { cwd });
    expect(await received()).toHaveLength(3);
    const replayed = await portside('replay calls.har --yes --json', { cwd });
    expect(outcomes(replayed.stdout)).toEqual([
      'api:80 GET /order 200 200',
      'api:80 POST /flaky 500 200',
      'api:80 PUT /upload 200 its body was cut short',
      'rpc:81 POST /test.Talk/Chat 200 200',
    ]);
    expect(jsonLines(replayed.stdout).at(-1)).toMatchObject({ oldGrpcStatus: 0, grpcStatus: 0 });
    expect(replayed.stderr).toContain('Left out 1 request that the others will cause again.');
    isLikeOriginal((await received()).at(-1)!);

    const script = await ok('replay calls.har --failed --curl', { cwd });
    expect(script).not.toContain('hunter2');
    await must('sh', ['-c', script], { env: { AUTHORIZATION: headers.authorization } });
    expect(await received()).toHaveLength(6);
    isLikeOriginal((await received()).at(-1)!);

    const screen = await terminal();
    await screen.press(`cd ${cwd}; portside replay calls.har --failed`, 'Enter');
    await screen.shows('Send 1 request that can change things');
    await screen.press('Enter');
    await screen.shows('nothing was sent');
    expect(await received()).toHaveLength(6);

    for (const flags of ['', '--stop']) {
      const port = await freePort();
      const line = `run api 80:${port} ${flags} -- node ${CALLING_SERVICE} process ${port}`;
      const running = portsideInBackground(line, { cwd });
      await expect.poll(() => running.output().bytes.length, { interval: 50 }).toBeGreaterThan(0);
      expect(await ok('replay calls.har --path /flaky --yes', { cwd })).toMatch(
        /^api:80 +POST \/flaky +500 -> 500 /,
      );
      isLikeOriginal(jsonLines<Got>(running.output().stdout)[0]!);
      running.child.kill();
      await running.done;
    }

    // A browser's file names hosts by their URLs, and has requests to other sites.
    const har = JSON.parse(readFileSync(join(cwd, 'calls.har'), 'utf8'));
    const urls = [
      `localhost:${shop.published}/a`,
      'stock/',
      'stock:81/',
      'cdn.test/b',
      '127.0.0.1:9/c',
    ];
    har.log.entries = urls.map((url) => ({
      request: { method: 'GET', url: `http://${url}`, headers: [] },
      response: { status: 304 },
    }));
    writeFileSync(join(cwd, 'browser.har'), `\uFEFF${JSON.stringify(har)}`);
    const fromBrowser = await portside('replay browser.har --json', { cwd });
    expect([fromBrowser.status, ...outcomes(fromBrowser.stdout)]).toEqual([
      1,
      expect.stringMatching(/^api:80 GET \/a 304 200$/),
      'stock:80 GET / 304 200',
      'stock:81 GET / 304 the connection was refused or reset',
      `cdn.test GET /b 304 it went to no service of ${shop.name}`,
      `127.0.0.1:9 GET /c 304 it went to no service of ${shop.name}`,
    ]);
    await refused('replay browser.har --to cdn.test', /no service of .* named "?cdn.test/, { cwd });
    await refused('replay compose.yaml', /compose.yaml is no HAR file/, { cwd });
    expect((await holdings()).join()).not.toContain('portside');
  },
);

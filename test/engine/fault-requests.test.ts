import { join } from 'node:path';
import { expect } from 'vitest';
import { composeProject } from '../support/compose';
import { nodeImage, ownEngineTest, sessions, start } from '../support/engine';
import { callerIn, callerService, stillWaits } from '../support/faults';
import { hostHttpService, HTTP_SERVICE, httpClient, httpService } from '../support/http';
import { Portside } from '../support/library';
import { ok, portsideInBackground, ROOT } from '../support/run';
import { tracing } from '../support/trace';
import { freePort } from '../support/traffic';

async function project() {
  await nodeImage();
  const healthcheck = { test: 'wget -qO- 127.0.0.1', interval: '500ms', retries: 60 };
  const services = {
    api: httpService({ healthcheck, expose: [80, 81] }),
    app: callerService(),
    other: callerService(),
  };
  const shop = await composeProject({ services }, '--wait');
  const library = new Portside();
  return {
    ...shop,
    call: callerIn(shop.replica('app')),
    fault: (options: object) => library.fault(shop.target('api'), options),
  };
}

ownEngineTest('a fault answers chosen requests, also those of a pool from before', async () => {
  const { call, fault, replica, target } = await project();
  const other = callerIn(replica('other'));
  const get = (path: string) => call(`http http://api${path}`);
  expect([await get('/'), await call('grpc api:81')]).toEqual([
    '200 container',
    '0 container got a',
  ]);
  const busy = other('http http://api/stream');
  await stillWaits(busy, 100);
  await expect.poll(() => get('/open-calls')).toBe('200 1');
  await get('/finish');
  await busy;

  const first = await start(
    `fault ${target('api')} --status 503 --path /orders --first 2 --name twice`,
  );
  expect(first.stderr).toMatch(/3 connections were open before, and are reset/);
  const answers = [];
  for (const path of ['/orders/1', '/ordersx', '/orders?a', '/orders'])
    answers.push(await get(path));
  expect(answers).toEqual(['503 twice', '200 container', '503 twice', '200 container']);
  expect(await sessions('twice')).toMatchObject([{ hits: 2 }]);
  await ok('stop twice');

  // The pool's connection is now one that the splitter was about to close.
  {
    await using _ = await fault({
      name: 'stub',
      status: 200,
      body: { a: 'é\r\n' },
      from: replica('app'),
    });
    expect(await call('http http://api/ POST')).toBe('200 application/json stub {"a":"é\\r\\n"}');
    expect(await call('http http://api/ HEAD')).toBe('200 application/json stub');
    expect(await call('http2 http://api:81 /')).toBe('200 {"a":"é\\r\\n"}');
    expect(await other('http http://api/')).toBe('200 container');
    expect(await other('grpc api:81')).toBe('0 container got a');
  }
  {
    await using _ = await fault({ status: 404, body: '100% gone\n', path: '/test.Talk' });
    expect(await call('grpc api:81')).toBe('5 100% gone\n');
    await using _newer = await fault({ status: 429 });
    expect(await call('grpc api:81')).toBe('8 Too Many Requests');
  }
  {
    await using slow = await fault({
      name: 'slow',
      delay: 400,
      header: 'content-type: application/grpc',
    });
    await using _ = await fault({ name: 'some', status: 500, percent: 50, path: '/some' });
    const { result, ms } = await call.timed('grpc api:81');
    expect([result, ms > 400]).toEqual(['0 container got a', true]);
    const marked = await call.timed('http http://api/ GET content-type:application/grpc');
    expect([marked.result, marked.ms > 400]).toEqual(['200 slow container', true]);
    let failed = 0;
    for (let round = 0; round < 200; round++) failed += Number((await get('/some')) === '500 some');
    expect(Math.abs(failed - 100)).toBeLessThan(40);
    expect(await sessions()).toMatchObject([{ id: slow.id, hits: 2 }, { hits: failed }]);
  }
  expect([await get('/'), await call('grpc api:81')]).toEqual([
    '200 container',
    '0 container got a',
  ]);
});

ownEngineTest(
  'faults combine with a filter and an exposed port, and a trace marks their calls',
  async () => {
    const { call, fault, target, folder } = await project();
    const mine = await hostHttpService('mine');
    await start(`redirect ${target('api')} 80:${mine.http} --header x-dev:one`);
    const exposed = httpClient((await start(`expose ${target('api')} :80`)).port);
    expect(await exposed('/')).toBe('container');
    const trace = await tracing('--json', { cwd: folder });
    await using _ = await fault({ name: 'broken', status: 502, body: 'stub', path: '/broken' });
    await using slow = await fault({ name: 'slow', delay: 300, from: target('app') });
    const outcomes = [];
    for (const order of ['/a GET x-dev:one', '/b', '/broken GET x-dev:one'])
      outcomes.push(await call.timed(`http http://api${order}`));
    expect(outcomes.map(({ result }) => result)).toEqual([
      '200 mine',
      '200 container',
      '502 text/plain; charset=utf-8 broken stub',
    ]);
    for (const { ms } of outcomes) expect(ms).toBeGreaterThan(300);
    expect([await exposed('/broken'), await exposed('/c', { 'x-dev': 'one' })]).toEqual([
      'stub',
      'mine',
    ]);
    await slow.stop();
    await ok('status --wait');
    await call('http http://api/d');
    await expect
      .poll(() => trace.calls().map(({ from, summary, faults }) => `${from} ${summary} ${faults}`))
      .toEqual([
        'app GET /a 200 slow',
        'app GET /b 200 slow',
        'app GET /broken 502 slow,broken',
        'host GET /broken 502 broken',
        'host GET /c 200 undefined',
        'app GET /d 200 undefined',
      ]);
  },
);

for (const flags of ['', '--stop']) {
  ownEngineTest(`faults hit the callers and the calls of a \`run ${flags}\``, async () => {
    const { call, fault, folder, replica, target } = await project();
    const library = new Portside();
    const [http, grpc] = [await freePort(), await freePort()];
    await using early = await fault({ name: 'early', status: 418, path: '/early' });
    const run = `run api 80:${http} 81:${grpc} ${flags} -- node ${HTTP_SERVICE} mine ${http} ${grpc}`;
    portsideInBackground(run, { cwd: folder });
    await expect.poll(() => call('http http://api/')).toBe('200 mine');
    await ok('status --wait');
    await expect.poll(() => call('http http://api/early')).toBe('418 early');
    expect(await call('grpc api:81')).toBe('0 mine got a');
    {
      await using _ = await fault({ delay: 300 });
      const { result, ms } = await call.timed('http http://api/');
      expect([result, ms > 300]).toEqual(['200 mine', true]);
    }
    await early.stop();
    {
      await using _ = await fault({ down: true });
      await expect.poll(() => call('http http://api/')).toBe('ECONNREFUSED');
    }
    expect(await call('http http://api/')).toBe('200 mine');

    // This command stands in for `app`, and calls the one that stands in for `api`.
    await using _ = await library.fault(target('api'), { status: 403, from: target('app') });
    const caller = join(ROOT, 'test/fixtures/fault-caller.mjs');
    const app = portsideInBackground(`run app ${flags} -- node ${caller}`, { cwd: folder });
    await expect.poll(sessions).toHaveLength(flags ? 5 : 4);
    await expect
      .poll(() => (app.child.stdin.write('0 http http://api/\n'), app.output().stdout), {
        interval: 500,
      })
      .toContain('"403 api-fault"');
    expect(await callerIn(replica('other'))('http http://api/')).toBe('200 mine');
  });
}

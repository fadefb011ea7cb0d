import { expect } from 'vitest';
import { APP, asScript, ownEngineTest, rootlessEngine, serve } from '../support/engine';
import { background, words } from '../support/run';

async function withApi(flags: string) {
  const engine = await rootlessEngine(flags);
  await engine.docker('network create shop');
  await engine.docker(
    `run -d --name api --network shop ${APP} sh -c`,
    asScript([serve.greeting('api')]),
  );
  background('nsenter', [
    `--net=${engine.net}`,
    'socat',
    'TCP-LISTEN:3000,bind=127.0.0.1,fork',
    'SYSTEM:echo host',
  ]);
  return engine;
}

ownEngineTest(
  'a rootless engine takes a port that it may bind, and refuses a host that it cannot reach',
  async () => {
    const engine = await withApi('--disable-host-loopback');
    const { ports } = JSON.parse((await engine.portside('expose api --json')).stdout);
    expect(
      (await engine.inside('socat', words(`-u TCP:127.0.0.1:${ports[0].listen} -`))).stdout,
    ).toBe('api');
    expect(await engine.portside('expose api 81:80')).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('may not bind ports below 1024'),
    });
    for (const kind of ['alias', 'redirect']) {
      expect(await engine.portside(`${kind} api 80:3000`)).toMatchObject({
        status: 1,
        stderr: expect.stringMatching(
          /cannot reach this machine's loopback\n.*DISABLE_HOST_LOOPBACK/,
        ),
      });
    }
    expect(await engine.docker('inspect -f {{.State.Running}} api')).toBe('true');
  },
);

ownEngineTest('a rootless engine reaches the host at another address than the usual', async () => {
  const engine = await withApi('--cidr 10.9.8.0/24');
  for (const kind of ['redirect', 'alias']) {
    expect(await engine.portside(`${kind} api 80:3000`)).toMatchObject({ status: 0 });
    expect(await engine.docker(`run --rm --network shop ${APP} socat -u TCP:api:80 -`)).toBe(
      'host',
    );
    await engine.portside('stop --all');
  }
  expect((await engine.portside('doctor')).stdout).toMatch(/^ok +host route .*10\.9\.8\.2/m);
});

ownEngineTest('a filter splits the requests on a rootless engine', async () => {
  const engine = await rootlessEngine('');
  const page = serve.page('container', 80, 'theirs');
  await engine.docker('network create shop');
  await engine.docker(`run -d --name api --network shop ${APP} sh -c`, asScript([page]));
  const server = `require('http').createServer((_, answer) => answer.end('host')).listen(3000)`;
  background('nsenter', [`--net=${engine.net}`, process.execPath, '-e', server]);

  expect(await engine.portside('redirect api 80:3000 --path /mine')).toMatchObject({ status: 0 });
  const get = (path: string) =>
    engine.docker(`run --rm --network shop ${APP} wget -qO- http://api${path}`);
  expect([await get('/mine'), await get('/theirs')]).toEqual(['host', 'container']);
});

import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import {
  container,
  engineSocket,
  inVolume,
  ownEngineTest,
  refused,
  serve,
  start,
  tidyTest,
  volume,
} from '../support/engine';
import { apiOverSsh, apiOverTls, dockerCertificates } from '../support/remote';
import { background, CLI, folderWith, must, ok, words } from '../support/run';
import { freePort, greeting } from '../support/traffic';

const host = `unix://${await engineSocket()}`;
const withoutHost = (config: string) => ({ DOCKER_HOST: undefined, DOCKER_CONFIG: config });

async function expectVolumesToCross(env: NodeJS.ProcessEnv) {
  const [source, restored, copied, cwd] = [volume(), volume(), volume(), folderWith()];
  const sum = await inVolume(source, 'head -c 20000000 /dev/urandom >big; md5sum big');
  await ok(`volume backup ${source} -o a.tar`, { env, cwd });
  await ok(`volume restore a.tar ${restored}`, { env, cwd });
  const input = readFileSync(join(cwd, 'a.tar')).subarray(0, 2_000_000);
  await refused(`volume restore - ${restored} --replace`, /cut short/, { env, input });
  await ok(`volume copy ${restored} ${copied}`, { env });
  expect(await inVolume(copied, 'md5sum big')).toBe(sum);
}

tidyTest('a context exposes a port, and so does `docker portside`', async () => {
  const app = await container('', [serve.greeting('hello')]);
  const env = withoutHost(folderWith());
  const docker = (line: string) => must('docker', words(line), { env });
  await docker(`context create lab --docker host=${host}`);
  await docker('context create nowhere --docker host=unix:///nowhere');
  await docker('context use nowhere');
  await refused('status', /cannot reach a Docker engine at unix:\/\/\/nowhere/, { env });
  await refused('status --context missing', /no Docker context named "missing"/, { env });
  const { port, name } = await start(`expose ${app} :80`, {
    env: { ...env, DOCKER_CONTEXT: 'lab' },
  });
  expect(await greeting(port)).toBe('hello');

  await ok('plugin install', { env });
  await ok('plugin install', { env });
  expect(await docker('--help')).toMatch(/portside\*/);
  expect(await docker('--context lab portside status')).toContain(name);
  const plugged = JSON.parse(
    await docker(`-D -l error -H ${host} portside expose ${app} :80 --name plugged --json`),
  );
  expect(await greeting(plugged.ports[0].listen)).toBe('hello');
  await docker('context use lab');
  expect(await docker('portside stop plugged')).toContain('Stopped plugged');
});

tidyTest(
  'a TLS engine exposes a port and moves volumes, and one with a foreign certificate is refused',
  async () => {
    const app = await container('', [serve.greeting('hello')]);
    const env = await apiOverTls({ address: '127.0.0.1', host });
    const session = await start(`expose ${app} :80`, { env });
    expect(await greeting(session.port)).toBe('hello');
    const foreign = { ...env, DOCKER_CERT_PATH: await dockerCertificates('127.0.0.1') };
    await refused('status', /cannot reach.*certificate/, { env: foreign });
    await expectVolumesToCross(env);

    const inContext = { cwd: env.DOCKER_CERT_PATH, env: withoutHost(folderWith()) };
    const { port } = new URL(env.DOCKER_HOST);
    await must(
      'docker',
      words(
        `context create safe --docker host=tcp://127.0.0.1:${port},ca=ca.pem,cert=cert.pem,key=key.pem`,
      ),
      inContext,
    );
    expect(await ok('--context safe status', inContext)).toContain(session.name);
    expect(
      await ok(
        `-H 127.0.0.1:${port} --tlsverify --tlscacert ca.pem --tlscert cert.pem --tlskey key.pem status`,
        inContext,
      ),
    ).toContain(session.name);
  },
);

ownEngineTest(
  "an ssh engine exposes a port and moves volumes through the user's ssh, and an unknown host key is refused",
  async () => {
    const app = await container('', [serve.greeting('hello'), serve.redis]);
    const { env, trust } = await apiOverSsh({ address: '127.0.0.1', host });
    await refused(`expose ${app} :80`, /Host key verification failed/, { env });

    trust();
    const session = await start(`expose ${app} :80`, { env });
    expect(session.stderr).toMatch(/open on the remote host stage, not on this machine.*--local/);
    expect(await greeting(session.port)).toBe('hello');
    await expectVolumesToCross(env);
    const local = await freePort();
    const running = background(
      process.execPath,
      [CLI, ...words(`expose ${app} ${local}:6379 --local`)],
      { env },
    );
    await expect.poll(() => running.output().stdout).toContain('->');
    expect(await must('redis-cli', ['-p', String(local), 'ping'])).toBe('PONG');
  },
);

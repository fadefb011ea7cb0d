import { chmodSync, copyFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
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
  unpacked,
  volume,
} from '../support/engine';
import { background, CLI, folderWith, must, ok, run, words } from '../support/run';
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
    const [cwd, port] = [folderWith(), await freePort()];
    for (const set of ['ours', 'foreign']) {
      await ok(`cert ${set} --host 127.0.0.1`, { cwd });
      copyFileSync(join(cwd, set, 'client.pem'), join(cwd, set, 'cert.pem'));
      copyFileSync(join(cwd, set, 'client.key'), join(cwd, set, 'key.pem'));
    }
    const listen = `OPENSSL-LISTEN:${port},bind=127.0.0.1,fork,cert=ours/server.pem,key=ours/server.key,cafile=ours/ca.pem`;
    background('socat', [listen, host.replace('unix://', 'UNIX-CONNECT:')], { cwd });
    const env = (set: string) => ({
      DOCKER_HOST: `tcp://127.0.0.1:${port}`,
      DOCKER_TLS_VERIFY: '1',
      DOCKER_CERT_PATH: join(cwd, set),
    });
    await expect
      .poll(async () => (await run('docker', ['version'], { env: env('ours') })).status)
      .toBe(0);
    const session = await start(`expose ${app} :80`, { env: env('ours') });
    expect(await greeting(session.port)).toBe('hello');
    await refused('status', /cannot reach.*certificate/, { env: env('foreign') });
    await expectVolumesToCross(env('ours'));

    const inContext = { cwd, env: withoutHost(folderWith()) };
    await must(
      'docker',
      words(
        `context create safe --docker host=tcp://127.0.0.1:${port},ca=ours/ca.pem,cert=ours/cert.pem,key=ours/key.pem`,
      ),
      inContext,
    );
    expect(await ok('--context safe status', inContext)).toContain(session.name);
    expect(
      await ok(
        `-H 127.0.0.1:${port} --tlsverify --tlscacert ours/ca.pem --tlscert ours/cert.pem --tlskey ours/key.pem status`,
        inContext,
      ),
    ).toContain(session.name);
  },
);

ownEngineTest(
  "an ssh engine exposes a port and moves volumes through the user's ssh, and an unknown host key is refused",
  async () => {
    const app = await container('', [serve.greeting('hello'), serve.redis]);
    const [folder, port] = [folderWith(), await freePort()];
    for (const key of ['host', 'user'])
      await must('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', join(folder, key)]);
    const settings = [
      `ListenAddress 127.0.0.1:${port}`,
      `HostKey ${folder}/host`,
      `AuthorizedKeysFile ${folder}/user.pub`,
      'StrictModes no',
      'PidFile none',
      'PasswordAuthentication no',
      `SetEnv DOCKER_HOST=${host}`,
    ];
    writeFileSync(join(folder, 'sshd_config'), settings.join('\n'));
    // sshd wants an account and a folder of its own. It gets them in a private view of the files.
    writeFileSync(
      join(folder, 'passwd'),
      'root:*:0:0::/tmp:/bin/sh\nsshd:*:65534:65534::/:/bin/false\n',
    );
    const script = `mount --bind ${folder}/passwd /etc/passwd && mount -t tmpfs tmpfs /run && mkdir /run/sshd && exec ${unpacked('usr/sbin/sshd')} -De -f ${folder}/sshd_config`;
    const sshd = background('unshare', ['--mount', 'sh', '-c', script]);
    await expect.poll(() => sshd.output().stderr).toContain('Server listening');

    // ssh reads its config from the account's home, whatever HOME says, so a wrapper names ours.
    mkdirSync(join(folder, 'bin'));
    writeFileSync(
      join(folder, 'config'),
      `Host lab\nHostName 127.0.0.1\nPort ${port}\nIdentityFile ${folder}/user\nUserKnownHostsFile ${folder}/known\n`,
    );
    writeFileSync(
      join(folder, 'bin/ssh'),
      `#!/bin/sh\nexec /usr/bin/ssh -F ${folder}/config "$@"\n`,
    );
    chmodSync(join(folder, 'bin/ssh'), 0o755);
    const env = { DOCKER_HOST: 'ssh://lab', PATH: `${folder}/bin:${process.env.PATH}` };
    await refused(`expose ${app} :80`, /Host key verification failed/, { env });

    writeFileSync(
      join(folder, 'known'),
      `[127.0.0.1]:${port} ${readFileSync(join(folder, 'host.pub'))}`,
    );
    const session = await start(`expose ${app} :80`, { env });
    expect(session.stderr).toMatch(/open on the remote host lab, not on this machine.*--local/);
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

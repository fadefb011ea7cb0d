import { chmodSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import {
  container,
  holdings,
  image,
  ownEngineTest,
  refused,
  serve,
  start,
  tidyTest,
  unpacked,
} from '../support/engine';
import { withoutKeeper } from '../support/keeper';
import { background, docker, folderWith, must, ok, portside } from '../support/run';
import { freePort, greeting } from '../support/traffic';

const DEFAULT = 'portside-sidecar:1';

ownEngineTest('the image is built on first use, and without a registry from the host', async () => {
  const app = await container('', [serve.greeting('hello')]);
  await docker(`tag ${DEFAULT} set-aside`);
  onTestFinished(async () => void (await docker(`tag set-aside ${DEFAULT}`)));
  await docker(`rmi ${DEFAULT}`);
  const before = await holdings();
  await refused(`expose ${app} :80`, /cannot pull alpine[^]*portside image build --from-host/);
  expect(await portside('doctor')).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/failed +image.*\n.*portside image build/),
  });
  expect(await holdings()).toEqual(before);

  await image(
    "FROM portside-test-socat-1.8\nRUN printf '#!/bin/sh\\necho installing $*' >/usr/bin/apk && chmod +x /usr/bin/apk",
    'alpine:3.23',
  );
  const built = await start(`expose ${app} :80`);
  expect(built.stderr).toMatch(
    /Building the sidecar image[^]*installing add --no-cache socat haproxy luajit nftables tcpdump/,
  );
  expect(await greeting(built.port)).toBe('hello');
  await ok(`stop ${built.id}`);
  await docker(`rmi ${DEFAULT}`);

  await ok('image build --from-host');
  expect(await greeting((await start(`expose ${app} :80`)).port)).toBe('hello');
});

ownEngineTest("--image pulls what is missing, with the user's credential helper", async () => {
  const host = `127.0.0.1:${await freePort()}`;
  const folder = folderWith({
    'config.json': JSON.stringify({ credHelpers: { [host]: 'test' } }),
    'docker-credential-test': `#!/bin/sh\n[ "$1 $(cat)" = "get ${host}" ] && echo '{"Username":"me","Secret":"secret"}'`,
    htpasswd: `me:${await must('perl', ['-e', 'print crypt("secret", q($2b$04$) . "a" x 21 . "e")'])}\n`,
  });
  chmodSync(join(folder, 'docker-credential-test'), 0o755);
  const settings = {
    version: '0.1',
    storage: { inmemory: {} },
    http: { addr: host },
    auth: { htpasswd: { realm: 'test', path: join(folder, 'htpasswd') } },
  };
  const registry = background(unpacked('usr/bin/docker-registry'), [
    'serve',
    join(folderWith({ config: JSON.stringify(settings) }), 'config'),
  ]);
  await expect.poll(() => registry.output().stderr).toContain('listening on');
  const env = { DOCKER_CONFIG: folder, PATH: `${folder}:${process.env.PATH}` };
  await docker(`tag portside-test-socat-1.7 ${host}/socat`);
  await must('docker', ['push', `${host}/socat`], { env });
  await docker(`rmi ${host}/socat`);

  const app = await container('', [serve.greeting('hello')]);
  await refused(`expose ${app} :80 --image ${host}/socat`, /cannot pull.*\n.*docker login/);
  const { port, stderr } = await start(`expose ${app} :80 --image ${host}/socat`, { env });
  expect(stderr).toContain('Pulling');
  expect(await greeting(port)).toBe('hello');
});

tidyTest('doctor passes a sound set-up, and gives a remedy for each fault', async () => {
  // The test looks at the session while it is broken.
  withoutKeeper();
  const findings = async (flags: string) =>
    JSON.parse((await portside(`doctor --json ${flags}`)).stdout) as {
      check: string;
      status: string;
      remedy?: string;
    }[];
  const failed = async (flags: string) =>
    (await findings(flags))
      .filter(({ status, remedy }) => status === 'failed' && remedy)
      .map(({ check }) => check);
  // Earlier tests on this engine kill commands, and doctor reports what those leave.
  await portside('prune');
  expect((await findings('')).map(({ status }) => status)).toEqual(Array(10).fill('ok'));
  expect(await failed('--host unix:///nowhere')).toEqual(['engine']);
  const app = await container('', [serve.greeting('hello')]);
  const { name } = await start(`expose ${app} :80`);
  await docker(`restart ${app}`);
  expect(await failed('--image portside-test-socat-1.7')).toEqual(['nft', 'strays']);
  expect((await findings('')).find(({ check }) => check === 'strays')).toMatchObject({
    detail: expect.stringContaining(`broken or left behind: the session ${name}`),
    remedy: expect.stringMatching(/^To repair a session/),
  });
});

import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { image, ownEngineTest, tidyTest } from '../support/engine';
import { docker, folderWith, must, ok, portside, run, type Options } from '../support/run';

const DEFAULT = 'portside-sidecar:1';

/** The test may replace the default image. */
async function setDefaultAside() {
  await docker(`tag ${DEFAULT} set-aside`);
  onTestFinished(async () => {
    await docker(`tag set-aside ${DEFAULT}`);
    await docker('rmi set-aside');
  });
}

const withProgram = (base: string, path: string, script: string) =>
  `FROM ${base}\nRUN echo ${btoa(`#!/bin/sh\n${script}`)} | base64 -d >${path} && chmod +x ${path}`;

/** No registry is in reach, so Alpine is a stand-in whose apk is this script. */
async function alpineWith(apk: string) {
  await setDefaultAside();
  await image(withProgram('portside-test-socat-1.8', '/usr/bin/apk', apk), 'alpine:3.23');
}

const withProxies = (proxies: object) => ({
  env: { DOCKER_CONFIG: folderWith({ 'config.json': JSON.stringify({ proxies }) }) },
});
const PROXY = 'http://me:sesame@127.0.0.1:9';

const onMac = (): Options => {
  const script = "Object.defineProperty(process, 'platform', { value: 'darwin' });";
  return {
    env: { NODE_OPTIONS: `--require ${join(folderWith({ 'mac.cjs': script }), 'mac.cjs')}` },
  };
};

ownEngineTest(
  "a build gets the proxies of Docker's config.json, and the image keeps none",
  async () => {
    // The image records the proxies in capitals, so that a search for them finds only a leak.
    await alpineWith('echo "$http_proxy|$HTTPS_PROXY|$no_proxy|$ALL_PROXY" | tr a-z A-Z >/seen');
    const seen = async (proxies: object) => {
      await ok('image build', withProxies(proxies));
      return (await docker(`run --rm --network none --entrypoint cat ${DEFAULT} /seen`)).trim();
    };
    const usual = { httpProxy: PROXY, httpsProxy: PROXY, noProxy: '.corp', allProxy: PROXY };
    expect(await seen({ default: usual, 'tcp://other:2376': {} })).toBe(
      [PROXY, PROXY, '.corp', PROXY].join('|').toUpperCase(),
    );
    const saved = join(folderWith(), 'image.tar');
    await must('docker', ['save', '-o', saved, DEFAULT]);
    expect((await run('grep', ['-c', 'me:sesame', saved])).stdout).toBe('0');

    const own = { [process.env.DOCKER_HOST!]: { httpsProxy: 'http://127.0.0.1:7' } };
    expect(await seen({ default: usual, ...own })).toBe('|HTTP://127.0.0.1:7||');
  },
);

ownEngineTest(
  "a failed build shows apk's error without the proxy, and a remedy that fits",
  async () => {
    await alpineWith(
      'echo "WARNING: $https_proxy refused us" >&2; echo "ERROR: unable to select packages" >&2; exit 1',
    );
    const failed = await portside('image build', withProxies({ default: { httpsProxy: PROXY } }));
    expect(failed.status).toBe(1);
    expect(failed.stderr).toMatch(
      /cannot build the sidecar image: .*\n +WARNING: \[proxy\] refused us\n +ERROR: unable to select packages\n.*--from-host/,
    );
    expect(failed.stdout + failed.stderr).not.toContain('sesame');

    for (const line of ['image build', 'controller --detach']) {
      const { stderr } = await portside(line, onMac());
      expect(stderr).toMatch(/cannot (build|pull) [^]*docker load/);
      expect(stderr).not.toContain('--from-host');
    }
    const { stdout } = await portside('doctor --image portside-test-socat-1.7', onMac());
    expect(stdout).toContain('Run `portside image build`.');
    expect(stdout).not.toContain('--from-host');
  },
);

async function findings(flags = '') {
  const { stdout } = await portside(`doctor --json ${flags}`);
  const all = JSON.parse(stdout) as { check: string; status: string; detail: string }[];
  return Object.fromEntries(all.map((each) => [each.check, each]));
}
const warning = (detail: RegExp, remedy: string) => ({
  status: 'warning',
  detail: expect.stringMatching(detail),
  remedy: expect.stringContaining(remedy),
});
const withHaproxy = (base: string, version: string) =>
  withProgram(base, '$(command -v haproxy)', `echo "HAProxy version ${version}-1 2025/05/28"`);

ownEngineTest(
  'doctor says that an image is outdated, lacks a program, or has an old HAProxy',
  async () => {
    await setDefaultAside();
    const changes = 'RUN rm $(command -v tcpdump) && echo >>/usr/lib/portside/supervisor.sh';
    await docker(`tag ${await image(`${withHaproxy(DEFAULT, '3.2.9')}\n${changes}`)} ${DEFAULT}`);
    const found = await findings();
    expect(found.image).toMatchObject(warning(/sidecar:1 is outdated/, 'image build'));
    expect(found.abilities).toMatchObject(
      warning(/has no tcpdump\. HAProxy 3\.2\.9 can drop .* 3\.2\.23/, 'portside image build'),
    );
  },
);

tidyTest('doctor has nothing against HAProxy 3.2.23', async () => {
  const found = await findings(`--image ${await image(withHaproxy(DEFAULT, '3.2.23'))}`);
  expect([found.image!.status, found.abilities!.status]).toEqual(['ok', 'ok']);
});

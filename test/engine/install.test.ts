import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { container, ownEngineTest, serve } from '../support/engine';
import { folderWith, must, ROOT, words } from '../support/run';
import { greeting } from '../support/traffic';

/** The engine's namespace has no way out, so npm runs in the one that the tests were started from. */
const npm = (line: string, cwd: string) =>
  must(
    'nsenter',
    [
      `--net=/proc/${process.env.PORTSIDE_TEST_OUTER_PID}/ns/net`,
      'npm',
      ...words(line),
      '--prefer-offline',
    ],
    { cwd },
  );

async function freshCheckout() {
  const folder = folderWith();
  for (const path of [
    'package.json',
    'package-lock.json',
    'tsconfig.json',
    'portside.schema.json',
    'src',
    'scripts',
  ]) {
    cpSync(join(ROOT, path), join(folder, path), { recursive: true });
  }
  await must(
    'sh',
    [
      '-c',
      'git init -q && git add . && git -c user.name=test -c user.email=test@example.com commit -qm test',
    ],
    { cwd: folder },
  );
  return folder;
}

const ways = {
  'a packed tarball': async (checkout: string) =>
    join(checkout, (await npm('pack --silent', checkout)).split('\n').at(-1)!),
  'a git URL': async (checkout: string) => `--install-links git+file://${checkout}`,
};
for (const [way, source] of Object.entries(ways)) {
  ownEngineTest(
    `installed from ${way}, it exposes a port`,
    async () => {
      const prefix = folderWith();
      await npm(
        `install --global --prefix ${prefix} ${await source(await freshCheckout())}`,
        prefix,
      );
      const app = await container('', [serve.greeting('hello')]);
      const session = JSON.parse(
        await must(join(prefix, 'bin/portside'), words(`expose ${app} :80 --json`), {
          cwd: prefix,
        }),
      );
      expect(await greeting(session.ports[0].listen)).toBe('hello');
    },
    300_000,
  );
}

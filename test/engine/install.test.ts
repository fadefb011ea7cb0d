import { existsSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { container, holdings, serve, tidyTest } from '../support/engine';
import { freshCheckout, npm, tarball } from '../support/package';
import { folderWith, must, ROOT, run, words } from '../support/run';
import { greeting } from '../support/traffic';

async function expectToExpose(bin: string, cwd: string) {
  const app = await container('', [serve.greeting('hello')]);
  const session = JSON.parse(await must(bin, words(`expose ${app} :80 --json`), { cwd }));
  expect(await greeting(session.ports[0].listen)).toBe('hello');
}

tidyTest(
  'installed from a git URL, it exposes a port',
  async () => {
    const prefix = folderWith();
    await npm(
      `install --global --prefix ${prefix} --install-links git+file://${await freshCheckout()}`,
      prefix,
    );
    await expectToExpose(join(prefix, 'bin/portside'), prefix);
  },
  300_000,
);

tidyTest(
  "the README's install outlasts its checkout, and has the pages that the README links to",
  async () => {
    const [prefix, checkout] = [folderWith(), await freshCheckout()];
    const readme = readFileSync(join(ROOT, 'README.md'), 'utf8');
    const [, install] = /^npm ci && npm (install .*)$/m.exec(readme)!;
    await npm(`${install} --prefix ${prefix}`, checkout);
    rmSync(checkout, { recursive: true });
    await expectToExpose(join(prefix, 'bin/portside'), prefix);
    const links = [...readme.matchAll(/\]\(([^)#]+)/g)].map(([, path]) => path!);
    const missing = [...links, 'node_modules/commander', 'node_modules/pino'].filter(
      (path) => !existsSync(join(prefix, 'lib/node_modules/portside', path)),
    );
    expect([links.length > 10, missing]).toEqual([true, []]);
  },
  300_000,
);

const CONSUMER = `
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { createClient } from '@redis/client';
import { Portside, PortsideError, type ErrorCode, type SessionInfo } from 'portside';

async function redis(port: number, ...command: string[]): Promise<unknown> {
  const client = createClient({ socket: { host: '127.0.0.1', port, reconnectStrategy: false } });
  await client.on('error', () => undefined).connect();
  return client.sendCommand(command).finally(() => client.destroy());
}

async function main(target: string): Promise<void> {
  const portside = new Portside();
  {
    await using db = await portside.expose(target, [':6379']);
    const port: number = db.ports[0].listen;
    await redis(port, 'SET', 'key', 'kept');
    await redis(port, 'SAVE');
    execFileSync('docker', ['restart', target]);
    let value: unknown;
    for (let tries = 0; !value && tries < 300; tries++)
      value = await redis(port, 'GET', 'key').catch(() => sleep(100));
    console.log(value);
  }
  const left: SessionInfo[] = await portside.status();
  assert.deepEqual(left, []);
  const error: unknown = await portside.expose('no-such-container', 80).catch((e: unknown) => e);
  assert(error instanceof PortsideError);
  const code: ErrorCode = error.code;
  console.log(code);
  // @ts-expect-error A forward needs its destination.
  await assert.rejects(portside.forward(80, {}));
}

void main(process.argv[2] ?? '');
`;

tidyTest(
  'from the tarball, the command works, and a strict project, in ESM and in CommonJS, uses Redis through `await using` across a restart',
  async () => {
    const compilerOptions = {
      strict: true,
      skipDefaultLibCheck: true,
      target: 'es2022',
      module: 'node16',
      types: ['node'],
    };
    const cwd = folderWith({
      'package.json': '{ "private": true }',
      'tsconfig.json': JSON.stringify({ compilerOptions }),
      'main.mts': CONSUMER,
      'main.cts': CONSUMER,
    });
    await npm(`install ${await tarball()} typescript@5.6 @types/node@20 @redis/client@5`, cwd);
    await must(process.execPath, ['node_modules/typescript/bin/tsc'], { cwd });
    const db = await container('', [serve.redis]);
    const before = await holdings();
    for (const main of ['main.mjs', 'main.cjs']) {
      const { status, stdout, stderr } = await run(process.execPath, [main, db], { cwd });
      expect({ status, stdout, stderr }).toEqual({
        status: 0,
        stdout: 'kept\nNOT_FOUND',
        stderr: '',
      });
      expect(await holdings()).toEqual(before);
    }
    await expectToExpose(join(cwd, 'node_modules/.bin/portside'), cwd);
  },
  300_000,
);

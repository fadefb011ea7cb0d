import { cpSync, existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { LAB } from './engine';
import { folderWith, must, ROOT, words } from './run';

/** The lab's namespace has no way out, so there npm runs in the one that the tests were started from. */
export function npm(line: string, cwd: string) {
  const outside = LAB && `nsenter --net=/proc/${process.env.PORTSIDE_TEST_OUTER_PID}/ns/net`;
  // As on a machine with no compiler, the optional addons of dockerode's ssh2 are left out.
  return must('env', words(`${outside} npm ${line} --prefer-offline`), {
    cwd,
    env: { CXX: 'false' },
  });
}

export async function freshCheckout() {
  const folder = folderWith();
  for (const path of [
    'package.json',
    'package-lock.json',
    'tsconfig.json',
    'portside.schema.json',
    'README.md',
    'LICENSE',
    'docs',
    'compose-examples',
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

/** The build that is under test, as it would be published. */
export async function tarball() {
  const folder = folderWith();
  for (const path of ['package.json', 'portside.schema.json', 'dist'])
    cpSync(join(ROOT, path), join(folder, path), { recursive: true });
  await npm('pkg delete scripts.prepare', folder);
  return join(folder, (await npm('pack --silent', folder)).split('\n').at(-1)!);
}

/** A folder with the build installed from its tarball. Each private engine's tests share one. */
export async function installed() {
  const folder = join(LAB || folderWith(), 'installed');
  if (existsSync(folder)) return folder;
  mkdirSync(folder);
  writeFileSync(join(folder, 'package.json'), '{ "private": true }');
  await npm(`install ${await tarball()}`, folder);
  return folder;
}

import { createHash } from 'node:crypto';
import { existsSync, readFileSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { cachedDataVersionTag } from 'node:v8';
import { Script } from 'node:vm';
import type * as Main from './main';

export const BUNDLE = 'main.cjs';

/**
 * Returns the name of the file with V8's compiled form of the bundle, which the build writes. V8
 * accepts a cache from another build of Node, or another CPU, and then crashes. So the name depends
 * on both, and any other Node finds no file and compiles the source.
 */
export function codeCacheName(): string {
  // Without /proc, Node may not know its own path.
  const { size, mtimeMs } = statSync(process.execPath, { throwIfNoEntry: false }) ?? {};
  // The tag stands for V8's flags and the CPU's features.
  const runtime = [process.version, process.execPath, size, mtimeMs, cachedDataVersionTag()];
  return `main-${createHash('sha256').update(runtime.join()).digest('hex').slice(0, 16)}.cache`;
}

type Wrapper = (module: object, require: NodeJS.Require, folder: string) => void;

export function loadBundle(folder: string): { exports: typeof Main; script: Script } {
  const filename = join(folder, BUNDLE);
  const cache = join(folder, codeCacheName());
  const cachedData = existsSync(cache) ? readFileSync(cache) : undefined;
  const script = new Script(
    `(function (module, require, __dirname) {${readFileSync(filename, 'utf8')}\n})`,
    {
      filename,
      cachedData,
    },
  );
  const module = { exports: {} as typeof Main };
  (script.runInThisContext() as Wrapper)(module, createRequire(filename), folder);
  return { exports: module.exports, script };
}

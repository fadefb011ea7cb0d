import { createHash } from 'node:crypto';
import { existsSync, readFileSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { cachedDataVersionTag } from 'node:v8';
import { Script } from 'node:vm';
import type * as Main from './main';

export const BUNDLE = 'main.cjs';

/**
 * The file with V8's compiled form of the bundle, which the build makes. V8 accepts the cache of another
 * build of Node, or of another CPU, and then crashes. So only the Node that wrote the file finds its
 * name, and any other compiles the source.
 */
export function codeCacheName(): string {
  // Without /proc, Node may not know its own path.
  const { size, mtimeMs } = statSync(process.execPath, { throwIfNoEntry: false }) ?? {};
  // The tag stands for V8's flags and the CPU's features.
  const maker = [process.version, process.execPath, size, mtimeMs, cachedDataVersionTag()];
  return `main-${createHash('sha256').update(maker.join()).digest('hex').slice(0, 16)}.cache`;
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

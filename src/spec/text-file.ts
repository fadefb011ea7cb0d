import { closeSync, existsSync, openSync, readSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { codeOf, fileError, InvalidError, PortsideError } from '../model/errors';

export const MAX_FILE_BYTES = 1024 * 1024;

/**
 * The character that replaces a byte which is not UTF-8. It is harmless in a comment, and an error
 * in a value.
 */
export const UNDECODED = '\uFFFD';

function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return 'utf-16be';
  return 'utf-8';
}

/**
 * Decodes text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, and with any
 * line ending.
 */
function decodeText(bytes: Buffer): string {
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes);
  const withoutDosEnd = text.endsWith('\x1a') ? text.slice(0, -1) : text;
  return withoutDosEnd.replace(/^\uFEFF+/, '').replace(/\r{1,2}\n|\r/g, '\n');
}

function readSome(descriptor: number, buffer: Buffer, offset: number): number {
  for (;;) {
    try {
      return readSync(descriptor, buffer, offset, buffer.length - offset, null);
    } catch (error) {
      // Standard input may be a pipe that does not block.
      if (codeOf(error) !== 'EAGAIN') throw error;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
    }
  }
}

/**
 * Reads a text file, or standard input for `-`. Throws once it has read more than `limit` bytes,
 * so an endless input does no harm.
 */
export function readTextFile(path: string, limit: number = MAX_FILE_BYTES): string {
  const name = path === '-' ? 'standard input' : path;
  // The system gives a page of memory only when it is written to.
  const buffer = Buffer.allocUnsafe(limit + 1);
  let size = 0;
  try {
    const descriptor = path === '-' ? 0 : openSync(path, 'r');
    try {
      for (let got = 1; got > 0 && size < buffer.length; size += got) {
        got = readSome(descriptor, buffer, size);
      }
    } finally {
      if (path !== '-') closeSync(descriptor);
    }
  } catch (error) {
    throw fileError('read', name, error);
  }
  if (size > limit) {
    throw new InvalidError(`${name} is larger than the limit of ${limit >> 20} MiB`);
  }
  return decodeText(buffer.subarray(0, size));
}

/**
 * Returns the path of the first of these files in a folder, or in the nearest folder above that has
 * one.
 */
export function findUpward(names: string[], from: string): string | undefined {
  const found = names.map((name) => join(from, name)).find((path) => existsSync(path));
  const isTop = resolve(from) === resolve(from, '..');
  return found ?? (isTop ? undefined : findUpward(names, join(from, '..')));
}

/**
 * The folder that relative paths start from, and the environment that variables come from. Both are
 * passed in, and never read from globals.
 */
export interface Invocation {
  cwd: string;
  env: NodeJS.ProcessEnv;
}

/** The names under which a file needs no `-f`. */
export const FILE_NAMES = ['portside.yaml', 'portside.yml'];

/**
 * Returns the relative path of the nearest portside.yaml, searching upward as Compose does for its
 * own file.
 */
export function findFile({ cwd }: Invocation): string | undefined {
  const path = findUpward(FILE_NAMES, cwd);
  return path && relative(cwd, path);
}

export function requireFile(invocation: Invocation): string {
  const path = findFile(invocation);
  if (path) return path;
  const hint = 'Write one, or name a file with -f.';
  throw new PortsideError(
    'there is no portside.yaml in this folder or above it',
    hint,
    'NOT_FOUND',
  );
}

/** A file's text, and the folder that its paths start from. */
export function openFile(path: string, { cwd }: Invocation): [text: string, folder: string] {
  return [readTextFile(path === '-' ? path : resolve(cwd, path)), resolve(cwd, dirname(path))];
}

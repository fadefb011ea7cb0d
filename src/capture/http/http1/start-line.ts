// Parses the first line of an HTTP/1 message, as leniently as any server or client would. Text has a
// character for each byte, so `\s` and `trim` would take the second byte of `à` for a space.
import { METHODS } from 'node:http';
import type { Message } from '../message';

const METHOD = /^[\w!#$%&'*+.^`|~-]+(?=[ \t])/;
const VERSION = /[ \t]HTTP\/\d\.\d$/;
const STATUS_LINE = /^(HTTP\/\d(?:\.\d)?) +(\d{3})(?!\d) ?(.*)$/;
/** Matches the start of a request line whose end has not arrived yet. */
const LONG_REQUEST = /^[A-Z-]+ (?:\/|https?:\/\/)/;
const MAX_SNIFFED_BYTES = 2048;

/** Removes the spaces and tabs around a value, and no other byte. */
export function trimmed(text: string): string {
  return /[^ \t](?:.*[^ \t])?/s.exec(text)?.[0] ?? '';
}

export function parseRequestLine(line: string): Partial<Message> | undefined {
  const [method] = METHOD.exec(line) ?? [];
  const rest = trimmed(line.slice(method?.length));
  const at = rest.search(VERSION);
  if (!method || at < 0) return undefined;
  return { method, url: trimmed(rest.slice(0, at)), version: rest.slice(at + 1) };
}

export function parseStatusLine(line: string): Partial<Message> | undefined {
  const [, version, status, statusText] = STATUS_LINE.exec(line) ?? [];
  return version ? { version, status: Number(status), statusText } : undefined;
}

/**
 * Whether the data begins with a request. For a client's first data (`isFirst`) the start of a method is
 * enough, since a slow client may send a few bytes at a time.
 */
export function beginsRequest(data: Buffer, isFirst: boolean): boolean {
  const text = data.toString('latin1', 0, MAX_SNIFFED_BYTES).replace(/^[\r\n]+/, '');
  const [line = '', next] = text.split(/\r?\n|\r$/, 2);
  if (next !== undefined) return parseRequestLine(line) !== undefined;
  const isBegun = (method: string): boolean =>
    method.startsWith(line) || line.startsWith(`${method} `);
  return LONG_REQUEST.test(line) || (isFirst && line !== '' && METHODS.some(isBegun));
}

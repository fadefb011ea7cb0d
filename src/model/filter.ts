// A filter picks the HTTP requests that a session takes. The others stay with the container.
import { unique } from '../util/collections';
import { quote } from '../util/text';
import { InvalidError } from './errors';

/** A request must have every header, and one of the paths. */
export interface Filter {
  /** The headers, each written as `name: value`, with the name in lower case. */
  header?: string[];
  /** The path prefixes. None but `/` itself ends with a slash. */
  path?: string[];
}

/** HAProxy must take a whole filter in one command. */
export const MAX_FILTER_BYTES = 4096;

const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;

function parseHeader(text: string): string {
  const colon = text.indexOf(':');
  const name = text.slice(0, Math.max(colon, 0)).trim();
  const value = text.slice(colon + 1).trim();
  if (!HEADER_NAME.test(name) || value === '') {
    throw new InvalidError(`${quote(text)} is not a header`, "Write it as 'x-dev: alice'.");
  }
  if (/\p{Cc}/u.test(value)) {
    throw new InvalidError(`the header ${name} has a control character in its value`);
  }
  return `${name.toLowerCase()}: ${value}`;
}

/** An item may hold several headers, one a line, since a label cannot hold a list. */
export function parseHeaders(items: string[]): string[] {
  const lines = items.flatMap((item) => item.trim().split(/\r?\n/));
  if (lines.length === 0) throw new InvalidError('the list of headers is empty');
  return unique(lines.map(parseHeader)).sort();
}

function parsePath(text: string): string {
  if (!text.startsWith('/')) {
    throw new InvalidError(`${quote(text)} is not a path`, 'Begin it with a slash, as in /v2.');
  }
  if (/[?#]/.test(text)) {
    throw new InvalidError(`${quote(text)} has more than a path`, 'Leave out what follows ? or #.');
  }
  if (/[^!-~]/.test(text)) {
    const hint = 'Write it as clients send it, with escapes such as %20.';
    throw new InvalidError(`${quote(text)} has a character that a path cannot have`, hint);
  }
  return text.length > 1 && text.endsWith('/') ? text.slice(0, -1) : text;
}

/** An item may hold several paths, with a comma between them. */
export function parsePaths(items: string[]): string[] {
  const paths = items.flatMap((item) => item.trim().split(/,\s*(?=\/)/));
  if (paths.length === 0) throw new InvalidError('the list of paths is empty');
  return unique(paths.map(parsePath)).sort();
}

/** Whether a request's path is one of these, or lies below one. */
export function isBelowAny(prefixes: string[], path: string): boolean {
  return prefixes.some((prefix) => prefix === '/' || `${path}/`.startsWith(`${prefix}/`));
}

/** Describes a filter, as in `with x-dev: one, for /v2 or /v3`. Returns an empty string if there is no filter. */
export function describeFilter({ header = [], path = [] }: Filter): string {
  const parts = [
    header.length > 0 && `with ${header.join(' and ')}`,
    path.length > 0 && `for ${path.join(' or ')}`,
  ];
  return parts.filter(Boolean).join(', ');
}

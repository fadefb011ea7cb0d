import type { Filter } from '../../model/filter';

/** Only letters and digits stand for themselves, so no text of a user's means anything to HAProxy. */
function literal(text: string): string {
  const escape = (byte: number): string => {
    const character = String.fromCharCode(byte);
    return /[a-z\d]/i.test(character) ? character : `\\x${byte.toString(16).padStart(2, '0')}`;
  };
  return Array.from(new TextEncoder().encode(text), escape).join('');
}

/**
 * The regular expression for the requests that a filter takes. It is matched against the request's path
 * and then its headers, each on a line that ends with CR and LF. HAProxy writes their names in lower case.
 */
export function patternOf({ header = [], path = ['/'] }: Filter): string {
  const paths = path.includes('/') ? '' : `(?=(?:${path.map(literal).join('|')})[/\\r])`;
  const headers = header.map((line) => `(?=[\\s\\S]*?\\n${literal(line)}\\r)`);
  return `^${paths}${headers.join('')}`;
}

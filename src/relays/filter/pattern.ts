import type { Filter } from '../../model/filter';

/** Only letters and digits stand for themselves, so no text of a user's means anything to HAProxy. */
function literal(text: string): string {
  const escape = (byte: number): string => {
    const character = String.fromCharCode(byte);
    return /[a-z\d]/i.test(character) ? character : `\\x${byte.toString(16).padStart(2, '0')}`;
  };
  return Array.from(new TextEncoder().encode(text), escape).join('');
}

const SPACES = '[\\x20\\x09]*';

/** The headers that list members, with what comes before a member and what may follow it. */
const LISTS = new Map([
  ['baggage', { separator: ',', ends: ',;' }],
  ['tracestate', { separator: ',', ends: ',' }],
  ['cookie', { separator: ';', ends: ';' }],
]);

/**
 * A filter with more list members than this is matched by whole header values, since its pattern must
 * fit into one message to the splitter.
 */
const MAX_MEMBERS = 64;

function wholeHeader(line: string): string {
  return `${literal(line)}\\r`;
}

/** A list must have each member that the filter names. Any other header must have just that value. */
function headerPatterns(line: string): string[] {
  const name = line.slice(0, line.indexOf(':'));
  const list = LISTS.get(name);
  const values = list ? line.slice(name.length + 1).split(list.separator) : [];
  const members = values.flatMap((value) => /[^ ](?:.*[^ ])?/s.exec(value) ?? []);
  if (!list || members.length === 0) return [wholeHeader(line)];
  const start = `${name}:(?:|[^\\r]*${list.separator})${SPACES}`;
  return members.map((member) => {
    const pair = literal(member).replace('\\x3d', `${SPACES}=${SPACES}`);
    return `${start}${pair}${SPACES}[${list.ends}\\r]`;
  });
}

/**
 * The regular expression for the requests that a filter takes. It is matched against the request's path
 * and then its headers, each on a line that ends with CR and LF. Header names are in lower case.
 * matcher.lua reads the expression too, and knows only the forms that are written here.
 */
export function patternOf({ header = [], path = ['/'] }: Filter): string {
  const paths = path.includes('/') ? '' : `(?=(?:${path.map(literal).join('|')})[/\\r])`;
  const byMember = header.flatMap(headerPatterns);
  const lines = byMember.length > MAX_MEMBERS ? header.map(wholeHeader) : byMember;
  const headers = lines.map((each) => `(?=[\\s\\S]*?\\n${each})`);
  return `^${paths}${headers.join('')}`;
}

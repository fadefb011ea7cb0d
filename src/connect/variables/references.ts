// Finds what may be a host in a variable's value, and where its port is or could be written.
import { isHostName } from '../../model/addresses';
import type { Variable } from '../../model/variables';
import { roleOf, type Role } from './roles';

export interface Span {
  start: number;
  end: number;
}

export interface HostReference extends Span {
  /** The host's name, in lower case and without a final dot. */
  host: string;
  /**
   * How sure it is that the word is a host. `with-port` counts only if the host has that port, since
   * `redis:7` may be an image.
   */
  certainty: 'sure' | 'with-port' | 'unsure';
  /** The port that is written, or the usual one of the URL's scheme. */
  port?: number;
  /** Where the port is written in the same value. */
  portSpan?: Span;
  /**
   * Returns where to insert a port if none is written, and the text to put before it. `realPort` is the
   * host's own port.
   */
  portPlace?: (realPort: number) => { at: number; prefix: string };
  /** The other variable that holds the port, whether or not it is set. */
  portVariable?: string;
  usesTls?: boolean;
}

const USUAL_PORTS = new Map(
  Object.entries({
    ftp: 21,
    ssh: 22,
    smtp: 25,
    http: 80,
    ws: 80,
    ldap: 389,
    https: 443,
    wss: 443,
    ldaps: 636,
    sqlserver: 1433,
    mssql: 1433,
    mqtt: 1883,
    mysql: 3306,
    mariadb: 3306,
    nats: 4222,
    postgres: 5432,
    postgresql: 5432,
    amqps: 5671,
    amqp: 5672,
    redis: 6379,
    rediss: 6379,
    valkey: 6379,
    memcached: 11211,
    mongodb: 27017,
  }),
);
/** Either part of a scheme such as `git+https` or `bolt+s` can ask for TLS. */
const TLS_SCHEME =
  /(?:^|\+)(?:(?:http|ws|ldap|amqp|redis|valkey|mqtt|smtp|imap|pop3|ftp|grpc)?s|tls|ssl)(?:\+|$)/i;
/** The options with which a driver checks the server's name. PostgreSQL's `require` does not. */
const CHECKS_NAME = /(?<![\w-])(?:ssl-?mode=verify[-_]?(?:full|identity)|(?:tls|ssl)=true)\b/i;
const SKIPS_NAME = /\b(?:tls|ssl)(?:AllowInvalidHostnames|Insecure)=true\b/i;

const HOST = String.raw`\w[\w.-]{0,252}`;
const HOST_END = String.raw`(?![\w.:@=-])`;
const MEMBER = String.raw`${HOST}(?::\d{1,5})?${HOST_END}`;
const SECRET_KEY = String.raw`(?:password|passwd|pwd|secret|token)(?:\s{0,9}=|"\s{0,9}:)\s{0,9}`;

/** A URL up to its path, or what must stay as it is: a password, or a user before an @. */
const URL_OR_SECRET = new RegExp(
  [
    String.raw`(?<![\w+.-])(?<scheme>[a-z][a-z\d]*)(?<variant>[+.-][a-z\d+.-]*)?://(?:[^\s/?#]*@)?(?<hosts>${MEMBER}(?:,${MEMBER})*)`,
    // Only in a URL's query does a password end at an ampersand.
    String.raw`(?<=[?&])${SECRET_KEY}[^\s&]*`,
    String.raw`${SECRET_KEY}(?:'[^']*'|"[^"]*"|[^\s;]*)`,
    String.raw`(?<![^\s,;="'])[^\s,;="'@/]+@`,
  ].join('|'),
  'dgi',
);

/** `host=db`, `"host": "db"`, `--host db` and `Server=tcp:sql\X,1433`, and the braces of JSON. */
const KEYED = new RegExp(
  [
    String.raw`(?<![\w.-])(?:(?<key>data source|[\w.-]{1,100})(?:\s{0,9}=|["']\s{0,9}:|: )|(?<flag>-h|--[\w.-]{1,100}) )` +
      String.raw`\s{0,9}(?<quote>["']?)(?:tcp:)?(?<word>${HOST})(?:\\\w{1,99})?(?:[:,](?<port>\d{1,5}))?(?![\w.:@=/-])\k<quote>`,
    String.raw`[{}]`,
  ].join('|'),
  'dgi',
);
/** The form of Go's MySQL driver. */
const IN_PARENTHESES = new RegExp(
  String.raw`\btcp\((?<word>${HOST})(?::(?<port>\d{1,5}))?\)`,
  'dg',
);
const HOST_AND_PORT = new RegExp(
  String.raw`(?:(?<![\w./-])|(?<=///))(?<word>${HOST}):(?<port>\d{1,5})(?![\w.@-])`,
  'dg',
);
const LIST_ITEM = new RegExp(String.raw`(?<![^\s,;"'[])(?<word>${HOST})(?![^\s,;"'\]])`, 'dg');

const HOST_WORD = /HOST_?NAMES?|HOSTS?|SERVERS?|ADDR(?:ESS)?|SEEDS?|NODES|BROKERS|DATA SOURCE/gi;

function spanOf(match: RegExpExecArray, group: string): Span | undefined {
  const [start, end] = match.indices?.groups?.[group] ?? [];
  return start === undefined || end === undefined ? undefined : { start, end };
}

function matchEnd(match: RegExpExecArray): number {
  return match.index + match[0].length;
}

/**
 * Returns the name of the port's variable for a name such as `X_HOST` or `x.host`, or undefined if it has
 * no host word.
 */
function portNameFor(name: string): string | undefined {
  const word = [...name.matchAll(HOST_WORD)].at(-1);
  return word && `${name.slice(0, word.index)}PORT${name.slice(matchEnd(word))}`;
}

/**
 * A search for hosts in one value. Each finder blanks the text that it has handled, so that later finders
 * skip it.
 */
class Scan {
  readonly found: HostReference[] = [];

  constructor(private text: string) {}

  /** Calls `read` for each match, and blanks the match unless `read` returns false. */
  each(pattern: RegExp, read: (match: RegExpExecArray) => unknown): void {
    const pieces: string[] = [];
    let at = 0;
    for (const match of this.text.matchAll(pattern)) {
      if (read(match) === false) continue;
      pieces.push(this.text.slice(at, match.index), '\0'.repeat(match[0].length));
      at = matchEnd(match);
    }
    this.text = pieces.join('') + this.text.slice(at);
  }

  add(
    span: Span,
    certainty: HostReference['certainty'],
    portSpan?: Span,
    usualPort?: number,
  ): HostReference {
    const host = this.text.slice(span.start, span.end).toLowerCase().replace(/\.$/, '');
    const port = portSpan ? Number(this.text.slice(portSpan.start, portSpan.end)) : usualPort;
    const reference = { ...span, host, certainty, port, portSpan };
    this.found.push(reference);
    return reference;
  }

  /** Adds a match that has the group `word`, and perhaps `port`. */
  addMatch(match: RegExpExecArray, role: Role, usualPort?: number): HostReference {
    const portSpan = spanOf(match, 'port');
    const otherwise = portSpan ? 'with-port' : 'unsure';
    const span = spanOf(match, 'word') as Span;
    return this.add(span, role === 'host' ? 'sure' : otherwise, portSpan, usualPort);
  }
}

function afterHost({ end }: Span): HostReference['portPlace'] {
  return () => ({ at: end, prefix: ':' });
}

function findUrls(scan: Scan): void {
  scan.each(URL_OR_SECRET, (match) => {
    const scheme = match.groups?.scheme?.toLowerCase() ?? '';
    let start = spanOf(match, 'hosts')?.start ?? 0;
    for (const member of match.groups?.hosts?.split(',') ?? []) {
      const [host = '', port] = member.split(':');
      const span = { start, end: start + host.length };
      const portSpan = port ? { start: span.end + 1, end: start + member.length } : undefined;
      const reference = scan.add(span, 'sure', portSpan, USUAL_PORTS.get(scheme));
      reference.portPlace = afterHost(span);
      reference.usesTls = TLS_SCHEME.test(scheme + (match.groups?.variant ?? ''));
      start += member.length + 1;
    }
  });
}

/**
 * Returns where a port can be inserted after a host. Undefined unless the value is a connection string of
 * a known syntax.
 */
function portPlaceFor(value: string, match: RegExpExecArray): HostReference['portPlace'] {
  const key = match.groups?.key?.toLowerCase() ?? '';
  const at = matchEnd(match);
  const isConnectionString = /^(?:host|server|address|data source)$/.test(key);
  if (!isConnectionString || !match[0].includes('=')) return undefined;
  return (realPort) => {
    if (/[?&]/.test(value[match.index - 1] ?? '')) return { at, prefix: '&port=' };
    // MySQL's and PostgreSQL's drivers have a key for the port, and SQL Server's takes a comma.
    if (key !== 'host' && realPort !== 3306 && realPort !== 5432) return { at, prefix: ',' };
    return { at, prefix: /;|^\w+:|^[A-Z]/.test(value) ? ';port=' : ' port=' };
  };
}

function findKeyed(scan: Scan, value: string): void {
  // A port belongs to the host with the matching key in the same JSON object.
  const objects = [-1];
  const idOf = (key: string): string => `${objects.at(-1) ?? -1} ${key.toLowerCase()}`;
  const ports = new Map<string, { port: number; portSpan?: Span }>();
  const awaitingPort = new Map<HostReference, string>();

  scan.each(KEYED, (match) => {
    const { key, flag, word, port } = match.groups ?? {};
    if (word === undefined) {
      if (match[0] === '{') objects.push(match.index);
      else objects.pop();
      return false;
    }
    const name = (key ?? flag ?? '').replace(/^-D|^-+/, '');
    if (/^\d{1,5}$/.test(word)) {
      ports.set(idOf(name), { port: Number(word), portSpan: spanOf(match, 'word') });
      return true;
    }
    const role = roleOf(name);
    if (role !== 'host' && role !== 'unknown') return !(role === 'label' && port);
    const reference = scan.addMatch(match, role);
    if (!port && role === 'host') {
      reference.portPlace = portPlaceFor(value, match);
      awaitingPort.set(reference, idOf(portNameFor(name) ?? ''));
    }
    return true;
  });
  for (const [reference, id] of awaitingPort) Object.assign(reference, ports.get(id));
}

/** Laravel's DB_CONNECTION=mysql names a driver, though a service often has that name too. */
function isDriverName(name: string, value: string): boolean {
  return /_CONNECTION$/.test(name) && (USUAL_PORTS.has(value) || value === 'rabbitmq');
}

/**
 * Sets `usesTls` where a driver checks the server's name. A connection string's options hold for all its
 * hosts, while those in a program's flag hold only for that flag.
 */
function markCheckedNames(references: HostReference[], value: string): void {
  const flags = [...value.matchAll(/(?<=^|\s)-\S+/g)];
  const rest = value.replace(/(?<=^|\s)-\S+/g, '');
  const checks = (text: string): boolean => CHECKS_NAME.test(text) && !SKIPS_NAME.test(text);
  const checking = flags.filter(([flag]) => checks(flag));
  const isAllChecked = checks(rest);
  for (const reference of references) {
    const { start } = reference;
    reference.usesTls ||=
      isAllChecked || checking.some((flag) => start >= flag.index && start < matchEnd(flag));
  }
}

function findInValue(name: string, value: string, role: Role): HostReference[] {
  const scan = new Scan(value);
  findUrls(scan);
  if (role === 'credential') return scan.found;
  scan.each(IN_PARENTHESES, (match) => {
    const reference = scan.addMatch(match, 'host', USUAL_PORTS.get('mysql'));
    reference.portPlace = afterHost(reference);
  });
  findKeyed(scan, value);
  scan.each(HOST_AND_PORT, (match) => scan.addMatch(match, role));
  const isProse = /\w \w/.test(value);
  if (role === 'host' || (role === 'unknown' && !isProse && !isDriverName(name, value))) {
    scan.each(LIST_ITEM, (match) => scan.addMatch(match, role));
  }
  markCheckedNames(scan.found, value);
  return scan.found.sort((a, b) => a.start - b.start);
}

/** Returns the possible hosts in each variable, by the variable's name. Most will match no known host. */
export function findReferences(variables: Variable[]): Map<string, HostReference[]> {
  const values = new Map(variables);
  const spellings = new Map(variables.toReversed().map(([name]) => [name.toLowerCase(), name]));
  const result = new Map<string, HostReference[]>();
  for (const [name, value] of variables) {
    const role = roleOf(name);
    if (role === 'secret' || role === 'pattern') continue;
    const wanted = isHostName(value) ? portNameFor(name) : undefined;
    const sibling = wanted && spellings.get(wanted.toLowerCase());
    const port = /^\d{1,5}$/.exec(values.get(sibling ?? '') ?? '')?.[0];
    // With a port beside it, DB_HOST_REPORTS is a host too.
    const references = findInValue(name, value, role === 'unknown' && port ? 'host' : role);
    for (const reference of wanted ? references : []) {
      reference.portVariable = sibling ?? wanted;
      reference.port = port ? Number(port) : undefined;
    }
    result.set(name, references);
  }
  return result;
}

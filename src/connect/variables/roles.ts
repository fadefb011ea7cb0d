// What a variable's name, or a key within its value, says about that value.

/**
 * - `secret`: a password. It is never changed or shown.
 * - `pattern`: hosts that are compared and not called, as in ALLOWED_HOSTS or a virtual host.
 * - `credential`: it may look like HOST:PORT, as `user:1234` does. Only a URL in it is an address.
 * - `label`: a bare word in it is no host, as in POSTGRES_USER=postgres.
 * - `host`: a bare word in it is a host.
 */
export type Role = 'secret' | 'pattern' | 'credential' | 'label' | 'host' | 'unknown';

export function oneOf(words: string): RegExp {
  return new RegExp(`^(?:${words.trim().split(/\s+/).join('|')})$`);
}

const SECRET = /(?:PASSWORD|PASSWD|PASSPHRASE|SECRET|TOKEN|APIKEY)S?$|^(?:PASS|PWD|PW|SALT)$/;
const PATTERN = oneOf(`
  ALLOW ALLOWED ALLOWEDHOSTS TRUSTED CORS WHITELIST ALLOWLIST VHOSTS? VIRTUAL VIRTUALHOST LETSENCRYPT NON NO
`);
const CREDENTIAL = oneOf(`
  CREDENTIALS? CREDS? AUTH BASICAUTH USERPASS USERINFO LOGINS? ACCOUNTS? USERS? USERNAME UID OWNER KEYS? PIN
  IMAGE TAG
`);
const LABEL = oneOf(`
  NAME NAMES ID DB DBNAME DATABASE DATABASES CATALOG SCHEMA TABLE BUCKET INDEX COLLECTION KEYSPACE NAMESPACE
  REALM SET SOURCE DRIVER ADAPTER DIALECT ENGINE BACKEND CLIENT VENDOR PROVIDER STORE STORAGE TRANSPORT MAILER
  TYPE KIND MODE ENV ENVIRONMENT STAGE PROFILES? ACTIVE ROLES? GROUP QUEUES? TOPICS? EXCHANGE CHANNEL PREFIX
  SUFFIX LABEL TITLE THEME HEADER AUDIENCE SCOPES? SCHEME PROTOCOL DIR FOLDER PATH FILE DEBUG PGUSER PGDATABASE
`);
const HOST = oneOf(`
  [A-Z]*HOSTS? [A-Z]*HOSTNAMES? SERVERS? ADDRS? ADDRESS(?:ES)? SEEDS? NODES BROKERS PEERS ENDPOINTS? UPSTREAMS?
  CONTACTPOINTS? POINTS
`);
/** These may follow a host word, as in DB_HOST_READ or Redis__Hosts__0. */
const QUALIFIER = oneOf(String.raw`\d+ READ WRITE RO RW PRIMARY REPLICA MASTER SLAVE LIST`);

/** `Redis__Host`, `redis.host` and `redisHost` all give REDIS and HOST. */
export function wordsOf(name: string): string[] {
  const spaced = name.replace(/(?<=[a-z])(?=[A-Z\d])|(?<=[A-Z])(?=\d)/g, ' ');
  return spaced.toUpperCase().match(/[A-Z\d]+/g) ?? [];
}

export function roleOf(name: string): Role {
  const words = wordsOf(name);
  const last = words.findLast((word) => !QUALIFIER.test(word)) ?? '';
  const phrase = words.join(' ');
  if (SECRET.test(last)) return 'secret';
  if (!/^UR[LI]$/.test(last) && words.some((word) => PATTERN.test(word))) return 'pattern';
  if (/\b(?:HOST NAME|DATA SOURCE)$/.test(phrase)) return 'host';
  if (CREDENTIAL.test(last)) return 'credential';
  if (LABEL.test(last)) return 'label';
  return HOST.test(last) && !/^(?:GHOST|LOCALHOST)$/.test(last) ? 'host' : 'unknown';
}

const FILE = oneOf(`
  [A-Z]*(?:DIR|FILE|HOME)S? DIRECTORY FOLDER TMP TEMP CACHE ROOT CONF CONFIG CERTS? BUNDLE SOCKET
  OPTIONS OPTS
`);
const URL_PATH =
  /\b(?:UR[LI]S?|BASEURL|ROUTES?|ENDPOINTS?|HREF|REDIRECT|CALLBACK|WEBHOOK|HEALTH(?:CHECK)?|COOKIE|BASENAME|SCRIPT NAME|PATH ?(?:BASE|PREFIX)|(?:BASE|CONTEXT|ROOT|PUBLIC|SUB|API|WS|LOGIN) ?PATH|(?:API|ASSET|APP|GLOBAL) PREFIX)\b/;

/** Whether a path in it names a file, or is part of a URL, as in PUBLIC_URL=/app. */
export function pathRoleOf(name: string): 'file' | 'url' | 'unknown' {
  const words = wordsOf(name);
  const last = words.at(-1) ?? '';
  if (URL_PATH.test(words.join(' ')) && !/^(?:FILE|DIR|FOLDER)$/.test(last)) return 'url';
  return FILE.test(last) ? 'file' : 'unknown';
}

// Node loads this into the user's command and its children, through NODE_OPTIONS. It makes the names of
// the project resolve, and sends each connection to the port that it has on this machine. It runs on
// the user's own Node, which may be as old as 14.18.
import dgram from 'node:dgram';
import dns from 'node:dns';
import { readFileSync, statSync } from 'node:fs';
import Module, { syncBuiltinESMExports } from 'node:module';
import net from 'node:net';
import { readHookSettings, withHook } from '../node-options';
import { pythonVariables, TABLE_VARIABLE, type HookHost, type HookTable } from '../table';

type Method = (this: unknown, ...args: unknown[]) => unknown;
type Callback = (error: Error | null, ...results: unknown[]) => void;
/** Answers a DNS call: returns the results for its callback, or throws. Undefined leaves the call to Node. */
type Answer = (args: unknown[]) => unknown[] | undefined;

declare const Deno:
  { permissions: { querySync(of: { name: string }): { state: string } } } | undefined;

/**
 * Whether the hook may read variables and files. Deno loads it too, and stops a program that reads without
 * permission.
 */
const isAllowed =
  typeof Deno === 'undefined' ||
  ['env', 'read'].every((name) => Deno.permissions.querySync({ name }).state === 'granted');
const nodeOptions = (isAllowed && process.env.NODE_OPTIONS) || '';
const settings = readHookSettings(nodeOptions);

const NOWHERE = '255.255.255.255';
const path = settings?.table ?? '';
let table: HookTable = {};
let version = '';

function find(name: unknown): HookHost | undefined {
  if (typeof name !== 'string') return undefined;
  try {
    const { ino, mtimeMs } = statSync(path);
    if (version !== `${ino} ${mtimeMs}`) {
      table = JSON.parse(readFileSync(path, 'utf8')) as HookTable;
    }
    version = `${ino} ${mtimeMs}`;
  } catch {
    // The file goes when Portside ends. The last table stays, so that no name falls through to DNS.
  }
  const key = name.toLowerCase().replace(/\.$/, '');
  return Object.prototype.hasOwnProperty.call(table, key) ? table[key] : undefined;
}

function findName(name: unknown): HookHost | undefined {
  return typeof name === 'string' && !net.isIP(name) ? find(name) : undefined;
}

function fieldsOf(value: unknown): Record<string, unknown> {
  return typeof value === 'object' && value !== null ? (value as Record<string, unknown>) : {};
}

function networkError(code: string, syscall: string, hostname: unknown): Error {
  const error = new Error(`${syscall} ${code} ${String(hostname)}`);
  return Object.assign(error, { code, syscall, hostname });
}

/** Replaces a method. The replacement keeps the original's properties, one of which `util.promisify` reads. */
function replace(owner: object, name: string, make: (original: Method) => Method): void {
  const methods = owner as Record<string, Method>;
  const original = methods[name] as Method;
  const properties = Object.getOwnPropertyDescriptors(original);
  methods[name] = Object.defineProperties(make(original), properties);
}

function addressesOf({ answers }: HookHost, family: number): dns.LookupAddress[] {
  const all = answers.map((address) => ({ address, family: net.isIP(address) }));
  return all.filter((each) => family === 0 || each.family === family);
}

const lookUp: Answer = ([name, options]) => {
  const host = findName(name);
  if (!host) return undefined;
  const { family = options, all } = fieldsOf(options);
  const isGiven = typeof family === 'number' || typeof family === 'string';
  const found = addressesOf(host, isGiven ? Number(String(family).slice(-1)) : 0);
  const [first] = found;
  if (!first) throw networkError('ENOTFOUND', 'getaddrinfo', name);
  return all ? [found] : [first.address, first.family];
};

function query(family: 4 | 6, [name, options]: unknown[]): unknown[] | undefined {
  const host = findName(name);
  if (!host) return undefined;
  const found = addressesOf(host, family).map(({ address }) => address);
  if (found.length === 0) {
    throw networkError('ENODATA', family === 4 ? 'queryA' : 'queryAaaa', name);
  }
  return [fieldsOf(options).ttl ? found.map((address) => ({ address, ttl: 0 })) : found];
}

const QUERIES: Record<string, Answer> = {
  resolve4: (args) => query(4, args),
  resolve6: (args) => query(6, args),
  resolve: ([name, type]) => {
    if (type === 'AAAA') return query(6, [name]);
    return type === 'A' || typeof type !== 'string' ? query(4, [name]) : undefined;
  },
};

function withCallback(answer: Answer): (original: Method) => Method {
  return (original) =>
    function (...args) {
      const callback = args[args.length - 1];
      if (typeof callback !== 'function') return original.apply(this, args);
      try {
        const results = answer(args.slice(0, -1));
        if (results) {
          process.nextTick(callback, null, ...results);
          return {};
        }
      } catch (error) {
        process.nextTick(callback, error);
        return {};
      }
      return original.apply(this, args);
    };
}

function withPromise(answer: Answer): (original: Method) => Method {
  return (original) =>
    function (...args) {
      if (!findName(args[0])) return original.apply(this, args);
      return Promise.resolve().then(() => {
        const results = answer(args);
        if (!results) return original.apply(this, args);
        const [address, family] = results;
        return family ? { address, family } : address;
      });
    };
}

/**
 * Returns where a host's port is on this machine. Undefined for a host that is not in the table, or that
 * takes any port unchanged.
 */
function destinationOf(
  name: unknown,
  protocol: string,
  port: unknown,
): { address: string; port?: number } | undefined {
  const { address, ports } = find(name) ?? {};
  if (!ports) return undefined;
  const moved = ports[`${protocol}/${Number(port)}`];
  return address && moved ? { address, port: moved } : { address: NOWHERE };
}

/**
 * Returns the options of `connect` with this machine's address and port, or undefined if they need no
 * change. A host's name stays in the options, because TLS checks the certificate against it.
 */
function movedOptions(options: Record<string, unknown>): object | undefined {
  const to = options.path ? undefined : destinationOf(options.host, 'tcp', options.port);
  if (!to) return undefined;
  const { address, port } = to;
  if (!findName(options.host)) return { ...options, host: address, port: port ?? options.port };
  const lookup = (_name: string, { all }: dns.LookupOptions, callback: Callback): void => {
    const closed = `${String(options.host)}:${String(options.port)}`;
    if (!port) process.nextTick(callback, networkError('ECONNREFUSED', 'connect', closed));
    else if (all) process.nextTick(callback, null, [{ address, family: 4 }]);
    else process.nextTick(callback, null, address, 4);
  };
  return { ...options, port: port ?? options.port, lookup };
}

function connectStream(original: Method): Method {
  return function (...given) {
    // `net.connect` passes its arguments on in one array.
    const args = Array.isArray(given[0]) ? (given[0] as unknown[]) : given;
    const [first, second] = args;
    const options = movedOptions(
      typeof first === 'object' ? fieldsOf(first) : { port: first, host: second },
    );
    if (!options) return original.apply(this, given);
    return original.call(this, options, ...args.filter((each) => typeof each === 'function'));
  };
}

/** Wraps a UDP socket's `send` or `connect`. In both, the address is the last string argument, after the port. */
function sendDatagram(original: Method): Method {
  return function (...args) {
    const at = args.map((each) => typeof each).lastIndexOf('string');
    const to = at > 0 ? destinationOf(args[at], 'udp', args[at - 1]) : undefined;
    if (to) args.splice(at - 1, 2, to.port ?? args[at - 1], to.address);
    return original.apply(this, args);
  };
}

/** Wraps `listen`, since a service may listen on its own name, which now means this machine. */
function listen(original: Method): Method {
  return function (...args) {
    const [first, second] = args;
    const isOptions = typeof first === 'object';
    const { host, port } = isOptions ? fieldsOf(first) : { port: first, host: second };
    const { address, ports } = findName(host) ?? {};
    if (address !== '127.0.0.1' || !ports) return original.apply(this, args);
    const own = ports[`tcp/${Number(port)}`] ?? port;
    if (isOptions) args[0] = { ...first, host: address, port: own };
    else args.splice(0, 2, own, address);
    return original.apply(this, args);
  };
}

/** Repairs the variables that load the hooks in child processes, which a program in between may have changed. */
function passHooksOn({ env, argv }: NodeJS.Process): void {
  // Turborepo drops Python's variables, and then starts each task through a package manager.
  if (!env[TABLE_VARIABLE]) Object.assign(env, pythonVariables(env.PYTHONPATH, __dirname, path));
  // A script or Yarn may have added a `--require`, and Next.js can pass only one on.
  if (/[\\/]next$/.test(argv[1] ?? '')) env.NODE_OPTIONS = withHook(nodeOptions, __dirname, path);
}

if (settings) {
  // Reading the table now keeps the names for a program that outlasts Portside.
  find('');
  replace(dns, 'lookup', withCallback(lookUp));
  replace(dns.promises, 'lookup', withPromise(lookUp));
  for (const [name, answer] of Object.entries(QUERIES)) {
    for (const owner of [dns, dns.Resolver.prototype]) replace(owner, name, withCallback(answer));
    for (const owner of [dns.promises, dns.promises.Resolver.prototype]) {
      replace(owner, name, withPromise(answer));
    }
  }
  replace(net.Socket.prototype, 'connect', connectStream);
  replace(net.Server.prototype, 'listen', listen);
  for (const name of ['send', 'connect']) replace(dgram.Socket.prototype, name, sendDatagram);
  syncBuiltinESMExports();
  passHooksOn(process);
  // This is how Node runs `--require`. Some modules, such as Yarn's, act only when they are loaded so.
  const loader = Module as unknown as { _preloadModules(requests: string[]): void };
  if (settings.preloads.length > 0) loader._preloadModules(settings.preloads);
}

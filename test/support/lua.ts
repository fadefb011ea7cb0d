import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { existsSync, readdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import which from 'which';
import { SPLITTER_ENVIRONMENT } from '../../src/relays/filter';
import { haproxy } from '../../src/relays/haproxy';
import { background, folderWith, must, ROOT } from './run';

const RELAYS = join(ROOT, 'src/relays');
const LUA_PATH = readdirSync(RELAYS)
  .map((folder) => join(RELAYS, folder, '?.lua'))
  .join(';');
const LAB = process.env.PORTSIDE_LAB ?? '/var/tmp/portside-lab';
const PATH = `${process.env.PATH}:/usr/sbin:${LAB}/debian-12/usr/sbin`;

/** A test that needs Linux and these programs. Without them it is skipped, but fails in CI. */
export function testWith(programs: string[], name: string, body: () => Promise<void>) {
  const canRun =
    process.platform === 'linux' &&
    programs.every((program) => which.sync(program, { path: PATH, nothrow: true }));
  test.skipIf(!canRun && !process.env.CI)(name, body);
}

/**
 * Runs the sidecar's Lua programs on this machine, with `hosts` and `resolvConf` in place of the files in /etc.
 * `actions` has the Lua of further actions for the splitter, which come before its own.
 */
export function luaSidecar({
  hosts = '',
  resolvConf = '',
  dnsPort = 9,
  actions = {} as Record<string, string>,
} = {}) {
  const folder = folderWith({
    ...Object.fromEntries(
      Object.entries(actions).map(([name, lua]) => [`action_${name}.lua`, lua]),
    ),
    'ask.lua': SPLITTER_ENVIRONMENT.LUA_ask!,
    hosts,
    'resolv.conf': resolvConf,
    'connect.sh': haproxy.environment!.PORTSIDE_CONNECT!,
  });
  // connect.sh needs more than dash has. bash has it, as BusyBox does.
  symlinkSync(which.sync('bash'), join(folder, 'sh'));
  const env = {
    ...haproxy.environment,
    PATH: `${folder}:${PATH}`,
    LUA_PATH: `${LUA_PATH};${folder}/?.lua`,
    ACTIONS: [...Object.keys(actions), SPLITTER_ENVIRONMENT.ACTIONS].join(' '),
    HAPROXY_CONFIG: SPLITTER_ENVIRONMENT.HAPROXY_CONFIG,
    PORTSIDE_SCRATCH: folder,
    HOSTS_FILE: join(folder, 'hosts'),
    RESOLV_CONF: join(folder, 'resolv.conf'),
  };
  const prelude = ['-e', `require('dns').PORT = ${dnsPort}`];
  let programs = 0;
  return {
    folder,
    /** LuaJIT's arguments and variables for a program of src/relays. */
    commandFor: (path: string) => [[...prelude, join(RELAYS, path)], env] as const,
    evaluate: (code: string) => must('luajit', [...prelude, '-e', code], { env }),
    /** Starts a program of src/relays, and waits until it serves. */
    async start(path: string, ...args: string[]) {
      const ready = join(folder, `ready-${++programs}`);
      const running = background('luajit', [...prelude, join(RELAYS, path), ...args], {
        env: { ...env, READY: ready },
      });
      const state = () => existsSync(ready) || running.output().stderr;
      await expect.poll(state, { interval: 10, timeout: 20_000 }).toBe(true);
      return running;
    },
  };
}

/** IPv4 addresses, or how the server fails. */
export type DnsAnswer = string[] | 'servfail' | 'silence' | 'garbage';

/** A DNS server on loopback. A name that is not in `zone` does not exist. */
export async function dnsServer(zone: Record<string, DnsAnswer>, address = '127.0.0.1', port = 0) {
  const asked: string[] = [];
  const socket = createSocket('udp4').on('message', (query, from) => {
    const labels: string[] = [];
    let at = 12;
    for (; query[at]; at += query[at]! + 1)
      labels.push(query.toString('latin1', at + 1, at + 1 + query[at]!));
    const isIpv4 = query.readUInt16BE(at + 1) === 1;
    const answer = zone[labels.join('.')];
    if (isIpv4) asked.push(labels.join('.'));
    if (answer === 'silence') return;

    const addresses = isIpv4 && Array.isArray(answer) ? answer : [];
    const status = { servfail: 2, undefined: 3 }[String(answer)] ?? 0;
    const count = answer === 'garbage' ? 200 : addresses.length;
    const header = [query[0]!, query[1]!, 0x81, status, 0, 1, 0, count, 0, 0, 0, 0];
    const records = addresses.flatMap((each) => [
      ...[0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 0, 0, 4],
      ...each.split('.').map(Number),
    ]);
    const tail = answer === 'garbage' ? [63, 1, 2] : records;
    socket.send(Buffer.from([...header, ...query.subarray(12, at + 5), ...tail]), from.port);
  });
  await once(socket.bind(port, address), 'listening');
  onTestFinished(() => void socket.close());
  return { port: socket.address().port, asked };
}

import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { declare } from '../../src/model/spec';
import { newSidecarsOf } from '../../src/reconcile/plan/operations';
import { decide } from '../../src/reconcile/plan/plan';
import { SHARED } from '../../src/relays/relay';
import { dnsServer, luaSidecar, testWith, type DnsAnswer } from '../support/lua';
import { declared, running, snapshotOf } from '../support/snapshot';
import { freePort, greeting, heldConnection, hostServer, udpClient } from '../support/traffic';

const PATIENT = { timeout: 20_000, interval: 20 };

describe('the resolver', () => {
  async function resolve(name: string, zone: Record<string, DnsAnswer>, files = {}) {
    const { port, asked } = await dnsServer(zone);
    const found = await luaSidecar({ dnsPort: port, ...files }).evaluate(`
      for _, address in ipairs(require('resolver').resolve('${name}', 80)) do
        print(table.concat({ require('system').ip_of(address):byte(1, -1) }, '.'))
      end`);
    return { found: found.split('\n').filter(Boolean), asked };
  }

  testWith(['luajit'], "it tries the search domains, also under Docker's ndots:0", async () => {
    const zone = { 'db.eu.corp.test': ['10.0.0.1', '10.0.0.2'] };
    const search = 'search other.test corp.test # comment\n';
    expect(await resolve('db.eu', zone, { resolvConf: `${search}options ndots:0` })).toEqual({
      found: ['10.0.0.1', '10.0.0.2'],
      asked: ['db.eu', 'db.eu.other.test', 'db.eu.corp.test'],
    });
    const { asked } = await resolve('db.eu', zone, { resolvConf: `${search}options ndots:2` });
    expect(asked).toEqual(['db.eu.other.test', 'db.eu.corp.test']);
    expect(await resolve('db.eu.', zone, { resolvConf: search })).toEqual({
      found: [],
      asked: ['db.eu'],
    });
  });

  testWith(['luajit'], 'the hosts file and an address need no server', async () => {
    const hosts = '10.0.0.9 other # db\n10.0.0.7 first DB\n';
    expect(await resolve('db', {}, { hosts })).toEqual({ found: ['10.0.0.7'], asked: [] });
    expect(await resolve('10.0.0.8', {})).toEqual({ found: ['10.0.0.8'], asked: [] });
  });

  testWith(['luajit'], 'a SERVFAIL or a broken answer is not asked for again', async () => {
    for (const answer of ['servfail', 'garbage'] as const)
      expect(await resolve('db', { db: answer })).toEqual({ found: [], asked: ['db'] });
  });

  testWith(['luajit'], 'a server that refuses is passed over for the next', async () => {
    const resolvConf = 'nameserver 127.0.0.2\nnameserver 127.0.0.1\n';
    expect((await resolve('db', { db: ['10.0.0.1'] }, { resolvConf })).found).toEqual(['10.0.0.1']);
  });
});

describe('the UDP relay', () => {
  /** Answers with its own address and the sender's port. */
  async function mirror(address: string, port = 0) {
    const socket = createSocket('udp4').on('message', (_, from) =>
      socket.send(`${address} ${from.port}`, from.port, from.address),
    );
    await once(socket.bind(port, address), 'listening');
    onTestFinished(() => void socket.close());
    return socket.address().port;
  }

  /** A port of loopback for each name, which leads to `to` there. */
  async function relay(zone: Record<string, DnsAnswer>, to: number) {
    const dns = await dnsServer(zone);
    const sidecar = luaSidecar({ dnsPort: dns.port });
    const ports: Record<string, number> = {};
    for (const name of Object.keys(zone)) ports[name] = await freePort();
    const all = Object.entries(ports);
    const sockets = all.map(([name, port]) => `${name}=127.0.0.1,${port},4`).join(' ');
    const routes = all.map(([name]) => `host,4,${name}. ${name}=${to}`).join('\n');
    const holder = await sidecar.start('handover/hold.lua', 'udp', sidecar.folder, sockets);
    await sidecar.start('flow/flow.lua', sidecar.folder, routes, '');
    return { ports, holder, asked: dns.asked };
  }

  testWith(['luajit'], 'each client keeps a source port of its own', async () => {
    const { ports } = await relay({ db: ['127.0.0.1'] }, await mirror('127.0.0.1'));
    const [one, two] = [udpClient(ports.db!), udpClient(ports.db!)];
    const seen = [await one('a'), await two('b'), await one('c')].map(String);
    expect(seen[0]).toMatch(/^127.0.0.1 \d+$/);
    expect([seen[2] === seen[0], seen[1] === seen[0]]).toEqual([true, false]);
  });

  testWith(['luajit'], 'a route is served while the lookup of another is unanswered', async () => {
    const zone: Record<string, DnsAnswer> = { slow: 'silence', db: ['127.0.0.1'] };
    const { ports, asked } = await relay(zone, await mirror('127.0.0.1'));
    const waiting = udpClient(ports.slow!)('first', 20_000);
    await expect.poll(() => asked, PATIENT).toContain('slow');
    expect(String(await udpClient(ports.db!)('second'))).toMatch(/^127/);
    // Had the lookup ended meanwhile, the first datagram would be lost.
    zone.slow = ['127.0.0.1'];
    expect(String(await waiting)).toMatch(/^127/);
  });

  testWith(['luajit'], "a client follows its name's new address", async () => {
    const zone = { db: ['127.0.0.1'] };
    const { ports } = await relay(zone, await mirror('127.0.0.2', await mirror('127.0.0.1')));
    const client = udpClient(ports.db!);
    expect(String(await client('a'))).toMatch(/^127.0.0.1 /);
    zone.db = ['127.0.0.2'];
    await expect.poll(async () => String(await client('b')), PATIENT).toMatch(/^127.0.0.2 /);
  });

  testWith(['luajit'], 'the port is free once the listening end has gone', async () => {
    const { ports, holder } = await relay({ db: ['127.0.0.1'] }, 9);
    await expect(mirror('127.0.0.1', ports.db)).rejects.toThrow(/EADDRINUSE/);
    holder.child.kill('SIGKILL');
    await expect.poll(() => mirror('127.0.0.1', ports.db), PATIENT).toBe(ports.db);
  });
});

describe('the HAProxy relay', () => {
  const PROGRAMS = ['luajit', 'haproxy', 'socat'];

  /** Both ends of a forward to 127.0.0.2, with the arguments that a plan gives them. */
  async function relay() {
    const [port, to] = [await freePort(), await freePort()];
    const spec = { kind: 'forward', ports: `${port}:${to}`, to: '127.0.0.2', relay: 'haproxy' };
    const [step] = decide([{ action: 'start', declaration: declared('a', spec) }], snapshotOf([]));
    const sidecar = luaSidecar();
    const [near, far] = newSidecarsOf(step!.change!).map(({ definition }) =>
      definition.args.slice(1).map((value) => value.replace(SHARED, sidecar.folder)),
    );
    await sidecar.start('handover/hold.lua', ...near!);
    // As haproxy.sh does, this puts the configuration's parts into a file.
    const [way, , folder, routes, tap, head, ...rest] = far!;
    const config = join(sidecar.folder, 'haproxy.template');
    writeFileSync(config, head! + way!);
    const args = [folder!, routes!, tap!, config, ...rest];
    const farEnd = await sidecar.start('haproxy/haproxy.lua', ...args);
    return { port, to, farEnd, folder: sidecar.folder };
  }

  test('HAProxy asks for a name again as soon as it holds the answer to be too old', () => {
    const spec = { kind: 'forward', ports: '5432', to: 'db.test', relay: 'haproxy' };
    const [step] = decide([{ action: 'start', declaration: declared('a', spec) }], snapshotOf([]));
    const config = newSidecarsOf(step!.change!)
      .flatMap(({ definition }) => definition.args)
      .join('\n');
    expect(config).toContain('hold valid 100ms\ntimeout resolve 100ms\n');
  });

  test('no argument is longer than Linux allows, with 250 neighbours', () => {
    const labels = (service: string) => ({
      'com.docker.compose.project': 'a',
      'com.docker.compose.service': service,
      'com.docker.compose.oneoff': 'False',
    });
    const services = Array.from({ length: 251 }, (_, index) => `s${index}`).map((name) =>
      running(`a-${name}-1`, 'shop', '0.0.0.0', {
        labels: labels(name),
        dnsNames: { shop: [`a-${name}-1`, name] },
      }),
    );
    const neighbours = {
      project: 'a',
      service: 's0',
      networks: ['shop'],
      links: {},
      expected: [],
      own: [],
      reserved: [],
    };
    const spec = { kind: 'forward', ports: 'auto' as const, neighbours };
    const declaration = {
      ...declare({ source: 'connect', set: 'a@1', name: 'neighbours' }, spec),
      origin: { relay: 'haproxy' },
    };
    const [step] = decide([{ action: 'start', declaration }], snapshotOf(services));
    const args = newSidecarsOf(step!.change!).flatMap(({ definition }) => definition.args);
    expect(args.join()).toContain('listen way250\n');
    expect(Math.max(...args.map(({ length }) => length))).toBeLessThan(128 * 1024);
  });

  testWith(PROGRAMS, 'a client waits for a destination that is not there yet', async () => {
    const { port, to, folder } = await relay();
    const waiting = greeting(port, '127.0.0.1', 20_000);
    await expect.poll(() => existsSync(join(folder, 'failed')), PATIENT).toBe(true);
    await hostServer('late', { port: to, host: '127.0.0.2' });
    expect([await waiting, await greeting(port)]).toEqual(['late', 'late']);
  });

  testWith(PROGRAMS, 'a far end that is told to leave finishes its connections', async () => {
    const { port, to, folder, farEnd } = await relay();
    const server = createServer((client) => client.pipe(client)).listen(to, '127.0.0.2');
    onTestFinished(() => void server.close());
    const echoes = await heldConnection(port);
    writeFileSync(join(folder, 'leaving'), '');
    await expect.poll(() => existsSync(join(folder, 'ready-2')), PATIENT).toBe(false);
    expect(await echoes('still here')).toBe(true);
    expect(farEnd.child.exitCode).toBe(null);
  });
});

testWith(
  ['luajit'],
  'the flow table closes the quietest flow when it is full, and silent ones in time',
  async () => {
    const closed = await luaSidecar().evaluate(`
    local now = 0
    require('system').now = function() return now end
    local flows = require 'flow_table'(3, function(flow) io.write(flow.key) end)
    for _, key in ipairs { 'a', 'b', 'c' } do flows:add(key, {}) end
    flows:use 'a'
    now = 10
    flows:add('d', {})
    flows:remove(flows:use 'c')
    for _, time in ipairs { 119, 120, 130, 999 } do
      io.write ','
      flows:expire(time)
    end
    assert(not flows:use 'a')`);
    expect(closed).toBe('b,,a,d,');
  },
);

// Both ends of the tunnel, joined by pipes, with real traffic on loopback.
import { randomBytes } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished } from 'vitest';
import { toListener } from '../../src/relays/tunnel';
import { forwardDatagrams } from '../../src/tunnel/udp-flows';
import { dnsServer, luaSidecar, testWith } from '../support/lua';
import { exchange, freePort, greeting, udpClient } from '../support/traffic';
import { entrance, realTunnel, tcpServer } from '../support/tunnel';

const PATIENT = { timeout: 20_000, interval: 20 };
const at = (port: number, host = '127.0.0.1') => `host,4,${host} to=${port}`;
const echo = (socket: Socket) => void socket.pipe(socket);
const withLua = (name: string, body: () => Promise<void>) => testWith(['luajit'], name, body);

withLua('an answer that comes after a half-close arrives whole', async () => {
  const { tunnel } = await realTunnel();
  const server = await tcpServer((socket) => {
    const chunks: Buffer[] = [];
    socket.on('data', (chunk) => chunks.push(chunk));
    socket.on('end', () => socket.end(Buffer.concat([...chunks, Buffer.from('late')])));
  });
  const port = await entrance(tunnel, toListener(server.port));
  const bytes = randomBytes(8 << 20);
  expect((await exchange(port, bytes)).equals(Buffer.concat([bytes, Buffer.from('late')]))).toBe(
    true,
  );
  expect(String(await exchange(port, ''))).toBe('late');
});

withLua('a server that ends its side first still gets all that the client sends', async () => {
  const { tunnel } = await realTunnel();
  let size = 0;
  let hasEnded = false;
  const server = await tcpServer((socket) => {
    socket.on('data', (chunk) => (size += chunk.length)).on('end', () => (hasEnded = true));
    socket.end('bye');
  });
  const client = connect({ port: await entrance(tunnel, at(server.port)), allowHalfOpen: true });
  await once(client.resume(), 'end');
  client.end(Buffer.alloc(5 << 20));
  await expect.poll(() => [size, hasEnded], PATIENT).toEqual([5 << 20, true]);
});

withLua(
  'a stalled connection stops its sender in both directions, and holds up no other',
  async () => {
    const { tunnel } = await realTunnel();
    const TOTAL = 256 << 20;
    const block = Buffer.alloc(1 << 20);
    const flood = (socket: Socket) => {
      const state = { written: 0 };
      const next = (error?: Error | null) => {
        if (error || state.written >= TOTAL) return;
        state.written += block.length;
        socket.write(block, next);
      };
      next();
      onTestFinished(() => void socket.destroy());
      return state;
    };
    let ofServer = { written: 0 };
    const deaf = await tcpServer((socket) => (ofServer = flood(socket)));
    const stalled = connect(await entrance(tunnel, at(deaf.port))).on('error', () => undefined);
    const ofClient = flood(stalled);
    const hasSettled = async () => {
      const before = ofServer.written + ofClient.written;
      await sleep(200);
      return ofServer.written > 0 && ofServer.written + ofClient.written === before;
    };
    await expect.poll(hasSettled, PATIENT).toBe(true);
    // Most of what was taken is in the kernel's buffers.
    expect(Math.max(ofServer.written, ofClient.written)).toBeLessThan(TOTAL / 4);

    const other = await entrance(tunnel, at((await tcpServer(echo)).port));
    const bytes = randomBytes(4 << 20);
    expect((await exchange(other, bytes)).equals(bytes)).toBe(true);
    stalled.resume();
    await expect.poll(() => ofServer.written, PATIENT).toBeGreaterThan(TOTAL / 4);
  },
);

withLua('a crowd of clients each get their own answer', async () => {
  const { tunnel } = await realTunnel();
  const port = await entrance(tunnel, toListener((await tcpServer(echo)).port));
  const names = Array.from({ length: 300 }, (_, client) =>
    `client ${client}`.repeat(client * 10 + 1),
  );
  expect((await Promise.all(names.map((name) => exchange(port, name)))).map(String)).toEqual(names);
});

withLua('a refusal and a reset reach the other side as resets', async () => {
  const { tunnel } = await realTunnel();
  const closed = await entrance(tunnel, at(await freePort()));
  await expect(exchange(closed)).rejects.toThrow(/ECONNRESET/);

  const errors: string[] = [];
  const server = await tcpServer((socket) => {
    socket.on('error', ({ message }) => errors.push(message)).write('hello');
    socket.on('data', () => socket.resetAndDestroy());
  });
  const port = await entrance(tunnel, at(server.port));
  const [victim, rude] = [connect(port), connect(port)];
  await Promise.all([once(victim, 'data'), once(rude, 'data')]);
  victim.write('go on');
  expect(String(await once(victim, 'error'))).toMatch(/ECONNRESET/);
  rude.resetAndDestroy();
  await expect.poll(() => errors, PATIENT).toEqual(['read ECONNRESET']);
});

withLua('a server that moves to another address is found by the next client', async () => {
  const { tunnel } = await realTunnel();
  const first = await tcpServer((socket) => socket.end('first'));
  const port = await entrance(tunnel, toListener(first.port));
  expect(await greeting(port)).toBe('first');
  first.close();
  await tcpServer((socket) => socket.end('second'), '127.0.0.2', first.port);
  expect(await greeting(port)).toBe('second');
});

withLua('a name that gets no answer holds up no other connection', async () => {
  const dns = await dnsServer({ slow: 'silence', quick: ['127.0.0.1'] });
  const { tunnel } = await realTunnel(luaSidecar({ dnsPort: dns.port }));
  const server = await tcpServer((socket) => socket.end('hello'));
  const slow = connect(await entrance(tunnel, at(server.port, 'slow.'))).on(
    'error',
    () => undefined,
  );
  await expect.poll(() => dns.asked, PATIENT).toContain('slow');
  expect(await greeting(await entrance(tunnel, at(server.port, 'quick.')))).toBe('hello');
  expect(slow.destroyed).toBe(false);
  slow.destroy();
});

withLua('each UDP client keeps one source port, and gets its own replies', async () => {
  const { tunnel } = await realTunnel();
  const [server, near] = [createSocket('udp4'), createSocket('udp4')];
  for (const socket of [server, near]) {
    await once(socket.bind(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void socket.close());
  }
  server.on('message', (datagram, from) =>
    server.send([datagram, ` from ${from.port}`], from.port, from.address),
  );
  forwardDatagrams(near, toListener(server.address().port), async () => tunnel);
  const talks = Array.from({ length: 20 }, async (_, client) => {
    const send = udpClient(near.address().port);
    const [, source] = String(await send(`${client}`)).split(' from ');
    for (const text of ['', `again ${client}`, client === 0 ? 'x'.repeat(60_000) : 'x'])
      expect(String(await send(text))).toBe(`${text} from ${source}`);
    return source;
  });
  expect(new Set(await Promise.all(talks)).size).toBe(20);
});

withLua('when the sidecar dies, its clients are reset', async () => {
  const { tunnel, child } = await realTunnel();
  const server = await tcpServer((socket) => socket.write('hello'));
  const client = connect(await entrance(tunnel, at(server.port)));
  await once(client, 'data');
  child.kill('SIGKILL');
  expect(String(await once(client, 'error'))).toMatch(/ECONNRESET/);
  expect(String(await tunnel.ended)).toMatch(/sidecar has ended/);
});

/** A tunnel whose sidecar takes callers on the first port, for the second port of this machine. */
async function forCallers(protocol: string) {
  const [near, far, sidecar] = [await freePort(), await freePort(), luaSidecar()];
  writeFileSync(join(sidecar.folder, `tunnel-${protocol}`), `key=127.0.0.1,${near},4`);
  await realTunnel(sidecar, new Map([[`${protocol} key`, far]]));
  return [near, far] as const;
}

withLua(
  "a caller's bytes and its half-close wait for a process that is still starting",
  async () => {
    const [near, far] = await forCallers('tcp');
    const bytes = randomBytes(4 << 20);
    const answer = exchange(near, bytes);
    await sleep(100);
    await tcpServer(echo, '127.0.0.1', far);
    expect((await answer).equals(bytes)).toBe(true);
  },
);

withLua('a UDP caller reaches a process that listens on ::1 alone', async () => {
  const [near, far] = await forCallers('udp');
  const server = createSocket('udp6');
  server.on('message', (datagram, from) => server.send(datagram, from.port, from.address));
  await once(server.bind(far, '::1'), 'listening');
  onTestFinished(() => void server.close());
  const send = udpClient(near);
  expect([String(await send('one')), String(await send('two'))]).toEqual(['one', 'two']);
});

withLua('more than 4096 callers are served at once', async () => {
  const [near, far] = await forCallers('tcp');
  await tcpServer((socket) => socket.write('hi'), '127.0.0.1', far);
  const sockets: Socket[] = [];
  onTestFinished(() => sockets.forEach((socket) => socket.destroy()));
  const isGreeted = () =>
    new Promise((resolve) => {
      const socket = connect(near, '127.0.0.1');
      sockets.push(socket);
      socket.on('data', () => resolve(true)).on('close', () => resolve(false));
      socket.on('error', () => undefined);
    });
  for (let batch = 0; batch < 21; batch++)
    expect(await Promise.all(Array.from({ length: 200 }, isGreeted))).not.toContain(false);
});

withLua(
  "a killed sidecar's servers see a reset, and a whole stream still ends cleanly",
  async () => {
    const { tunnel, child } = await realTunnel();
    const endings: string[] = [];
    const server = await tcpServer((socket) => {
      socket.on('end', () => endings.push('closed') && socket.end());
      socket.on('error', () => endings.push('reset')).resume();
      socket.write('hi');
    });
    const port = await entrance(tunnel, at(server.port));
    await exchange(port, 'whole');
    const idle = connect(port, '127.0.0.1').on('error', () => undefined);
    await once(idle, 'data');
    child.kill('SIGKILL');
    await expect.poll(() => endings, PATIENT).toEqual(['closed', 'reset']);
  },
);

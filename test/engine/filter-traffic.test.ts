// What a filter must not lose, delay or send to the wrong place.
import { once } from 'node:events';
import { request } from 'node:http';
import { connect, constants, createServer } from 'node:http2';
import type { Socket } from 'node:net';
import { expect, onTestFinished } from 'vitest';
import { composeProject, service } from '../support/compose';
import { addressOf, idsOf, nodeImage, serve, start, tidyTest, useSidecar } from '../support/engine';
import { grpcClient, hostHttpService, httpClient, httpService } from '../support/http';
import { withoutKeeper } from '../support/keeper';
import { answer, get, post, rawCaller, rawServer } from '../support/raw-http';
import { docker, folderWith, ok, portside, words } from '../support/run';
import { exchange, freePort, heldConnection } from '../support/traffic';
import { tcpServer } from '../support/tunnel';

async function shopWithApi() {
  await nodeImage();
  const [http, grpc] = [await freePort(), await freePort()];
  const ports = [`127.0.0.1:${http}:80`, `127.0.0.1:${grpc}:81`];
  const shop = await composeProject({ services: { api: httpService({ ports }) } });
  await expect.poll(() => httpClient(http, undefined, false)('/').catch(String)).toBe('container');
  return { ...shop, http, grpc, api: shop.target('api') };
}

/** Each piece waits for the echo of the one before, so a proxy that holds pieces back does not finish in time. */
async function echoPieces(port: number, headers: Record<string, string>) {
  const signal = AbortSignal.timeout(40_000);
  const call = request({ host: '127.0.0.1', port, path: '/echo', method: 'POST', headers, signal });
  call.write('.');
  const [response] = await once(call, 'response');
  let echoed = 0;
  for await (const piece of response) {
    echoed += piece.length;
    if (echoed < 500) call.write('.');
    else call.end();
  }
  return echoed;
}

for (const [variant, relay] of [
  ['musl', 'socat'],
  ['glibc', 'haproxy'],
] as const) {
  const onVariant = (name: string, body: () => Promise<void>) =>
    tidyTest(`${name}, on ${variant}`, async () => {
      await useSidecar(variant);
      onTestFinished(() => useSidecar('musl'));
      await body();
    });

  onVariant('a filter takes one member of a list, and holds back or loses nothing', async () => {
    const [{ api, http, grpc }, mine] = [await shopWithApi(), await hostHttpService('mine')];
    const line = `redirect ${api} 80:${mine.http} 81:${mine.grpc} --relay ${relay} --header`;
    await start([...words(line), 'baggage: dev=alice']);

    const [ask, chat] = [httpClient(http), grpcClient(grpc)];
    for (const [baggage, name] of [
      ['a=1, dev=alice;prop, b=2', 'mine'],
      ['dev=alice2', 'container'],
      ['dev=alice', 'mine'],
      ['xdev=alice', 'container'],
    ] as const) {
      expect.soft(await ask('/', { baggage })).toBe(name);
      expect.soft(await chat({ baggage })).toMatch(new RegExp(`^${name} got a`));
    }

    const bodies = async (requests: string) =>
      String(await exchange(http, requests)).match(/(?<=\r\n\r\n)(container|mine)/g);
    const marked = 'baggage: dev=alice\r\n';
    expect.soft(await bodies(post().repeat(3))).toEqual(Array(3).fill('container'));
    expect
      .soft(await bodies(post(marked) + get('Host: other\r\n') + post(marked)))
      .toEqual(['mine', 'container', 'mine']);
    const streams = [echoPieces(http, {}), echoPieces(http, { baggage: 'dev=alice' })];
    expect(await Promise.all(streams)).toEqual([500, 500]);
  });

  onVariant('a filter offers no upgrade to HTTP/2, and resets an answer that is cut', async () => {
    // The test kills the sidecars and the splitter one by one.
    withoutKeeper();
    const [{ name, api, grpc, replica }, mine] = [await shopWithApi(), await rawServer('0.0.0.0')];
    const overHttp2 = createServer().on('stream', (stream) => {
      stream.on('error', () => undefined).respond();
      stream.write('part');
    });
    let http2Socket: Socket | undefined;
    const front = await tcpServer(
      (socket) => overHttp2.emit('connection', (http2Socket = socket)),
      '0.0.0.0',
    );
    await start(
      `redirect ${api} 80:${mine.port} 81:${front.port} --relay ${relay} --header x-dev:one`,
    );

    // Docker's proxy on a published port would turn a reset into a close.
    const address = await addressOf(replica('api'), `${name}_default`);
    const marked = (offer: string) => `GET / HTTP/1.1\r\nhost: app\r\nx-dev: one\r\n${offer}\r\n`;
    const begin = async (part: string, offer = '') => {
      const caller = rawCaller(80, address);
      caller.send(marked(offer));
      const server = await mine.next();
      await server.gets(marked(''));
      server.send(part);
      await caller.gets(part);
      return { caller, server };
    };
    await begin(answer('mine'), 'Upgrade: h2c\r\n');

    const part = answer('whole').slice(0, -1);
    const killed = await begin(part);
    killed.server.socket.destroy();
    await killed.caller.ends('reset');

    const session = connect(`http://127.0.0.1:${grpc}`).on('error', () => undefined);
    onTestFinished(() => session.destroy());
    const stream = session.request({ 'x-dev': 'one' }).on('error', () => undefined);
    await once(stream, 'data');
    overHttp2.close();
    http2Socket!.resetAndDestroy();
    await expect.poll(() => stream.closed).toBe(true);
    // HAProxy 2.6 ends such a stream as if it were whole.
    if (variant === 'musl') expect(stream.rstCode).not.toBe(constants.NGHTTP2_NO_ERROR);

    const theirs = rawCaller(80, address);
    theirs.send(get('', '/stream'));
    await once(theirs.socket, 'data');
    const { caller } = await begin(part);
    await docker(['kill', ...(await idsOf({ name: ['portside-api-redirect-80-'] }))]);
    await caller.ends('reset');
    await theirs.ends('open');
    await docker(['kill', ...(await idsOf({ name: ['portside-splitter'] }))]);
    await theirs.ends('reset');
  });
}

tidyTest('a redirect says how many older connections stay with the container', async () => {
  const [port, mine] = [await freePort(), await freePort()];
  const api = service([serve.echo(80), serve.echo(81)], { ports: [`127.0.0.1:${port}:80`] });
  const shop = await composeProject({ services: { api } });
  const notes = async (line: string, cwd = shop.folder) => {
    const { status, stderr } = await portside(line, { cwd });
    expect(status, stderr).toBe(0);
    return stderr.replace(/\s+/g, ' ');
  };
  await expect.poll(() => exchange(port, 'up').then(String, String)).toBe('up');

  await heldConnection(port);
  expect(await notes(`redirect api 81:${mine} --path /other-port`)).not.toContain('open before');
  expect(await notes(`redirect api 80:${mine} --name all`)).toContain(
    '1 connection to api was open before, and stays with the container. Restart its caller, or use --cut.',
  );
  await ok('stop all');

  await heldConnection(port);
  const two = '2 connections to api were open before, and stay with the container, whatever';
  const session = { kind: 'redirect', target: shop.target('api'), ports: `80:${mine}`, path: '/a' };
  const cwd = folderWith({ 'portside.yaml': JSON.stringify({ sessions: { session } }) });
  expect(await notes('up', cwd)).toContain(two);
  // This one passes through the splitter, so a later filter gets its requests.
  await heldConnection(port);
  expect(await notes(`run api 80:${mine} --path /b -- true`)).toContain(two);
});

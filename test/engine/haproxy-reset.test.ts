import { once } from 'node:events';
import { connect, createServer, type AddressInfo } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { start } from '../support/engine';

test('HAProxy passes on whether a client has reset its connection or ended it', async () => {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const to = (server.address() as AddressInfo).port;
  const { port } = await start(`forward :${to} --to host --relay haproxy`);
  const upload = async (ending: 'end' | 'resetAndDestroy') => {
    const client = connect(port, '127.0.0.1');
    const [peer] = await once(server, 'connection');
    let size = 0;
    peer.on('data', (chunk: Buffer) => (size += chunk.length));
    client.write(Buffer.alloc(3_000_000));
    await expect.poll(() => size).toBe(3_000_000);
    client[ending]();
    return once(peer, 'end').then(
      () => 'end',
      ({ code }) => code,
    );
  };
  expect([await upload('resetAndDestroy'), await upload('end')]).toEqual(['ECONNRESET', 'end']);
});

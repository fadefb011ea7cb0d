// `--cut`, which `run` uses too: once the command has returned, no connection from before reaches the container.
import { once } from 'node:events';
import { connect } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { composeProject, service } from '../support/compose';
import { runShell } from '../support/connection';
import { endingAt, idleServer } from '../support/endings';
import { addressOf, container, image, serve, start, tidyTest } from '../support/engine';
import { background, docker } from '../support/run';
import { exchange, freePort, greeting, hostServer } from '../support/traffic';

const POST = 'POST /orders HTTP/1.1\r\nHost: api\r\nContent-Length: 0\r\n\r\n';

/** An idle connection to an echo server. What it returns sends a POST, and gives the echo or the error's code. */
async function pooledConnection(port: number, host: string) {
  await expect.poll(() => exchange(port, 'up', host).then(String, String)).toBe('up');
  const socket = connect(port, host);
  onTestFinished(() => void socket.destroy());
  const post = () => {
    socket.write(POST);
    return once(socket, 'data').then(String, ({ code }) => code);
  };
  expect(await post()).toBe(POST);
  return post;
}

/** Opens a connection, and on a line of input sends a segment without PSH, as the start of a large write is. */
const WITHOUT_PUSH = `
import socket, sys
call = socket.socket()
call.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 500)
call.connect((sys.argv[1], 7))
call.settimeout(10)
print('open', flush=True)
input()
call.send(b'x' * 600, socket.MSG_MORE)
try: print(call.recv(1))
except OSError as error: print(type(error).__name__)`;

test('no byte reaches the container on an old connection, and an answer under way arrives', async () => {
  const slow = `echo 'read _; echo begun; until [ -e /tmp/go ]; do sleep 0.05; done; head -c 3000000 /dev/zero' >/tmp/slow;
    socat TCP4-LISTEN:9,fork 'EXEC:sh /tmp/slow,nofork' &`;
  const api = await container('--cap-add NET_ADMIN', [slow, serve.echo(7), serve.echo(8)]);
  const address = await addressOf(api, 'bridge');
  // The container's own rules lead port 70, which is to be redirected, and port 71, which is not, to other ports.
  await docker(
    `exec ${api} nft`,
    'table ip own { chain in { type nat hook prerouting priority -100; tcp dport 70 redirect to :8; tcp dport 71 redirect to :7; }; }',
  );
  const pooled = await Promise.all([7, 70, 8, 71].map((port) => pooledConnection(port, address)));
  const unpushed = background('python3', ['-c', WITHOUT_PUSH, address]);
  await expect.poll(() => unpushed.output().stdout).toBe('open');
  const download = connect(9, address);
  download.write('GET\n');
  await once(download, 'data');
  download.pause();

  const { port } = await hostServer('host');
  await start(`redirect ${api} 7:${port} 9:${port} 70:${port} --cut`);
  unpushed.child.stdin.end('\n');
  const answers = await Promise.all(pooled.map((post) => post()));
  expect(answers).toEqual(['ECONNRESET', 'ECONNRESET', POST, POST]);
  expect((await unpushed.done).stdout).toBe('open\nConnectionResetError');
  expect([await greeting(7, address), await greeting(70, address)]).toEqual(['host', 'host']);
  await docker(`exec ${api} touch /tmp/go`);
  expect(Buffer.concat(await download.toArray())).toHaveLength(3_000_000);
});

for (const flags of ['', '--route tunnel']) {
  tidyTest(`the command of run ${flags} starts with no old connection left`, async () => {
    const port = await freePort();
    const shop = await composeProject({ services: { api: service([serve.echo(port)]) } });
    const address = await addressOf(shop.replica('api'), `${shop.name}_default`);
    const post = await pooledConnection(port, address);
    const shell = await runShell(`api ${port} ${flags}`, shop.folder);
    expect(await post()).toBe('ECONNRESET');
    await shell.end();
  });
}

tidyTest('a kernel that cannot reset connections gets a warning', async () => {
  const refusesReject = await image(
    `FROM portside-sidecar:1\nRUN mv $(command -v nft) /bin/real && printf '#!/bin/sh\\n! grep -qs reject /tmp/rules || [ "$1" != --check ] && exec real "$@"' >/bin/nft && chmod +x /bin/nft`,
  );
  const { port } = await hostServer('host');
  const shop = await composeProject({ services: { api: service([serve.echo(7)]) } });
  const warning = /kernel cannot reset connections, so those that are already open stay/;
  const env = { PORTSIDE_IMAGE: refusesReject };

  const shell = await runShell(`api 7:${await freePort()} --route tunnel`, shop.folder, env);
  expect((await shell.end()).stderr).toMatch(warning);
  const { stderr } = await start(`redirect ${shop.replica('api')} 7:${port} --cut`, { env });
  expect(stderr).toMatch(warning);
  const address = await addressOf(shop.replica('api'), `${shop.name}_default`);
  expect(await greeting(7, address)).toBe('host');
});

test("the container's end of an old connection is reset too", async () => {
  const api = await container('', [idleServer(7)]);
  const socket = connect(7, await addressOf(api, 'bridge'));
  await once(socket, 'data');
  await start(`redirect ${api} 7:${await freePort()} --cut`);
  socket.write('one more');
  expect(String(await once(socket, 'error'))).toContain('ECONNRESET');
  await expect.poll(() => endingAt(api, 7)).toBe('reset');
});

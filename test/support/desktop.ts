// A stand-in for a Mac with Docker Desktop. The test's own engine plays the VM.
//
// The laptop has no network but 127.0.0.1 and ::1, so it reaches no container and the VM cannot call it. It
// sees none of the VM's processes and has no /proc, and Node there says that it runs on darwin. Its one path to
// the engine is a socket that answers as Desktop does. Published TCP ports open on it.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { request, createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { connect, createServer as createTcpServer, type Socket } from 'node:net';
import { join } from 'node:path';
import { buffer, json } from 'node:stream/consumers';
import pLimit from 'p-limit';
import { expect, onTestFinished } from 'vitest';
import { api, engineSocket } from './engine';
import { background, folderWith, run } from './run';

const SET_UP = `
  ip link set lo up
  ip address del 127.0.0.1/8 dev lo
  ip address add 127.0.0.1/32 dev lo
  hostname laptop
  mount -t tmpfs none /proc
  echo ready
  while :; do sleep 3600 & wait; done`;

/** Portside starts its keeper and its carriers without NODE_OPTIONS, and they too must find themselves on a Mac. */
const AS_DARWIN = `
  Object.defineProperty(process, 'platform', { value: 'darwin' });
  const processes = require('node:child_process');
  const { spawn } = processes;
  processes.spawn = (program, args, options) => {
    if (options?.env) options.env.NODE_OPTIONS ??= '--require=' + __filename;
    return spawn(program, args, options);
  };`;

function splice(one: Socket, other: Socket) {
  one.on('error', () => other.destroy()).pipe(other);
  other.on('error', () => one.destroy()).pipe(one);
}

/** What Desktop's answers have that a Linux engine's do not. */
function asDesktop(path: string, body: { Mounts?: { Type: string; Source: string }[] }) {
  if (path === '/info')
    return { ...body, OperatingSystem: 'Docker Desktop', Name: 'docker-desktop' };
  for (const mount of body.Mounts ?? [])
    if (mount.Type === 'bind') mount.Source = `/host_mnt${mount.Source}`;
  return body;
}

/** Keeps a listener on the laptop for each port that a running container publishes. */
function portForwarder(laptopNetwork: string, folder: string) {
  const open = new Map<string, () => Promise<unknown>>();
  const forward = async (address: string, port: number) => {
    const path = join(folder, `${address}-${port}.sock`);
    const server = createTcpServer({ allowHalfOpen: true }, (client) =>
      splice(client, connect({ port, host: '127.0.0.1', allowHalfOpen: true })),
    );
    await once(server.listen(path), 'listening');
    const listen = `TCP4-LISTEN:${port},bind=${address},fork,reuseaddr`;
    const socat = spawnOn(laptopNetwork, ['socat', '-d', '-d', '-t', '60', listen, `UNIX:${path}`]);
    await once(socat.stderr, 'data');
    socat.stderr.resume();
    return async () => (server.close(), socat.kill() && once(socat, 'exit'));
  };
  const inTurn = pLimit(1);
  const keep = async (wanted: { IP: string; PublicPort: number }[]) => {
    const byKey = new Map(wanted.map((each) => [`${each.IP}:${each.PublicPort}`, each]));
    for (const [key, close] of open) if (!byKey.has(key) && open.delete(key)) await close();
    for (const [key, { IP, PublicPort }] of byKey)
      if (!open.has(key)) open.set(key, await forward(IP, PublicPort));
  };
  onTestFinished(() => inTurn(() => keep([])));
  return () =>
    inTurn(async () => {
      const ports = (await api.listContainers()).flatMap(({ Ports }) => Ports ?? []);
      await keep(ports.filter(({ Type, IP }) => Type === 'tcp' && IP?.includes('.')));
    });
}

const spawnOn = (network: string, command: string[]) =>
  spawn('nsenter', [`--net=${network}`, ...command]);

/** Passes the API on. `onCall` gets each request's method and path, and is awaited before its answer. */
async function serveApi(path: string, onCall: (call: string) => Promise<void>) {
  const socketPath = await engineSocket();
  const answer = async (asked: IncomingMessage, response: ServerResponse) => {
    const { method, url = '', headers } = asked;
    // A piped body ends in a write of its own, which fails if the engine has answered and closed by then.
    const body = await buffer(asked);
    const onward = request({ socketPath, method, path: url, headers, agent: false });
    response.on('close', () => onward.destroy());
    const [reply] = (await once(onward.end(body), 'response')) as [IncomingMessage];
    const route = url.replace(/^\/v[\d.]+|\?.*/g, '');
    await onCall(`${method} ${route}`);
    if (reply.statusCode === 200 && /^\/(info|containers\/[^/]+\/json)$/.test(route)) {
      response.setHeader('Content-Type', 'application/json');
      response.end(JSON.stringify(asDesktop(route, (await json(reply)) as object)));
    } else {
      response.writeHead(reply.statusCode!, reply.rawHeaders).flushHeaders();
      reply.on('error', () => response.destroy()).pipe(response);
    }
  };
  const server = createServer((asked, response) => {
    answer(asked, response).catch(() => response.destroy());
  });
  server.on('upgrade', ({ method, url, rawHeaders }, client: Socket, rest) => {
    const lines = rawHeaders.map((text, at) => text + (at % 2 === 0 ? ': ' : '\r\n'));
    const onward = connect({ path: socketPath, allowHalfOpen: true });
    onward.write(`${method} ${url} HTTP/1.1\r\n${lines.join('')}\r\n`);
    onward.write(rest);
    splice(client, onward);
  });
  await once(server.listen(path), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
}

export async function macWithDesktop() {
  const folder = folderWith({ 'darwin.cjs': AS_DARWIN });
  const namespaces = ['--net', '--pid', '--uts', '--mount', '--kill-child'];
  const holder = background('unshare', [...namespaces, 'sh', '-ec', SET_UP]);
  // With `--kill-child`, unshare ignores the usual signal.
  onTestFinished(() => void holder.child.kill('SIGKILL'));
  await expect.poll(() => holder.output().stdout).toBe('ready');
  const namespace = (name: string) => `/proc/${holder.child.pid}/ns/${name}`;

  const forwardPorts = portForwarder(namespace('net'), folder);
  const calls: string[] = [];
  await serveApi(join(folder, 'docker.sock'), async (call) => {
    calls.push(call);
    if (/^DELETE|\/(start|restart|stop|kill)$/.test(call)) await forwardPorts();
  });
  // The engine also restarts containers by itself.
  const timer = setInterval(() => void forwardPorts(), 500);
  onTestFinished(() => clearInterval(timer));

  /** The words that run a command on the laptop, in a folder. */
  const enter = (cwd: string) => [
    'nsenter',
    ...['net', 'uts'].map((name) => `--${name}=${namespace(name)}`),
    `--mount=${namespace('mnt')}`,
    `--pid=${namespace('pid_for_children')}`,
    `--wdns=${cwd}`,
    'env',
    `DOCKER_HOST=unix://${folder}/docker.sock`,
    `NODE_OPTIONS=--require=${folder}/darwin.cjs`,
  ];
  return {
    enter,
    shell: (script: string) => run('nsenter', [...enter(folder).slice(1), 'sh', '-c', script]),
    containersCreated: () => calls.filter((call) => call === 'POST /containers/create').length,
  };
}

import { spawn } from 'node:child_process';
import { connect, isIP, type Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { connect as connectTls } from 'node:tls';
import { isatty } from 'node:tty';
import { isLoopback } from '../model/addresses';
import { codeOf, InvalidError } from '../model/errors';
import { quote } from '../util/text';
import type { Endpoint } from './endpoint';
import type { SilenceTimeouts } from './watchdog';

export interface Transport {
  open(): Duplex;
  /** The engine's machine, unless it is this one. */
  remoteHost: string | null;
  timeouts: SilenceTimeouts;
}

/**
 * The interval of keep-alive probes. Without them, a laptop that slept or changed its network would
 * wait for ever on a dead stream of events.
 */
const KEEPALIVE_SECONDS = 15;

const DIRECT_TIMEOUTS: SilenceTimeouts = { usual: 20, atFirst: 20, interrupted: 5 };

/** Over ssh even a ping may need a login, and at a terminal the first login may ask the user. */
function sshTimeouts(): SilenceTimeouts {
  return { usual: 30, atFirst: isatty(0) ? 120 : 30, interrupted: 10 };
}

/** Goes through the user's own ssh, so that their config, keys and known hosts apply. */
function openSsh(url: URL, host: string): Duplex {
  const socket = url.pathname.length > 1 ? ['--host', `unix://${url.pathname}`] : [];
  const args = [
    ...(url.username ? ['-l', decodeURIComponent(url.username)] : []),
    ...(url.port ? ['-p', url.port] : []),
    ...(isatty(0) ? [] : ['-o', 'BatchMode=yes']),
    ...['-o', 'ConnectTimeout=30', '-o', `ServerAliveInterval=${KEEPALIVE_SECONDS}`],
    ...['-T', '--', host, 'docker', ...socket, 'system', 'dial-stdio'],
  ];
  // On Windows, detaching would give ssh a window of its own, so it is not done there. Elsewhere,
  // ssh leaves our process group if it has no terminal to prompt on, so that Ctrl-C cannot cut off
  // the clean-up.
  const detached = !isatty(0) && process.platform !== 'win32';
  const ssh = spawn('ssh', args, { detached, windowsHide: true });
  let complaint = '';
  ssh.stderr.on('data', (chunk: Buffer) => (complaint += chunk.toString()));
  ssh.stdin.on('error', () => undefined);
  const stream = new Duplex({
    read: () => ssh.stdout.resume(),
    write: (chunk: Buffer, _encoding, done) => ssh.stdin.write(chunk, () => done()),
    final: (done) => ssh.stdin.end(done),
    destroy: (error, done) => {
      ssh.kill();
      done(error);
    },
  });
  const counted = Object.assign(stream, { bytesRead: 0 });
  ssh.stdout.on('data', (chunk: Buffer) => {
    counted.bytesRead += chunk.length;
    if (!stream.push(chunk)) ssh.stdout.pause();
  });
  ssh.on('error', (error) =>
    stream.destroy(codeOf(error) === 'ENOENT' ? new Error('ssh is not installed') : error),
  );
  ssh.on('close', (status) => {
    if (status) {
      stream.destroy(new Error(`ssh: ${complaint.trim().split(/\r?\n/).slice(-2).join(' ')}`));
    } else {
      stream.push(null);
    }
  });
  // The HTTP agent calls these socket methods on any connection that it keeps. `unref` lets the
  // process exit while the connection is idle.
  const ignore = (): Duplex => stream;
  const forAllHandles = (verb: 'ref' | 'unref') => (): Duplex => {
    for (const handle of [ssh, ...(ssh.stdio as unknown as Socket[])]) handle[verb]();
    return stream;
  };
  const methods = { setKeepAlive: ignore, setTimeout: ignore, setNoDelay: ignore };
  return Object.assign(stream, methods, {
    ref: forAllHandles('ref'),
    unref: forAllHandles('unref'),
  });
}

function withDeadline(socket: Socket): Socket {
  const timer = setTimeout(() => socket.destroy(new Error('no answer in 15 s')), 15_000).unref();
  socket.setNoDelay().setKeepAlive(true, KEEPALIVE_SECONDS * 1000);
  return socket.once('connect', () => clearTimeout(timer));
}

export function transportFor({ url: text, tls }: Endpoint): Transport {
  const [, path] = /^(?:unix|npipe):\/\/(.+)$/.exec(text) ?? [];
  if (path) return { open: () => connect(path), remoteHost: null, timeouts: DIRECT_TIMEOUTS };

  const url = URL.canParse(text) ? new URL(text) : undefined;
  const host = url?.hostname.replace(/^\[(.*)\]$/, '$1') ?? '';
  if (url?.protocol === 'ssh:' && host && /^[\w./-]*$/.test(url.pathname)) {
    return { open: () => openSsh(url, host), remoteHost: host, timeouts: sshTimeouts() };
  }
  if (url?.protocol !== 'tcp:' || !host) {
    const hint = 'Write unix:///PATH, tcp://HOST:PORT or ssh://USER@HOST.';
    throw new InvalidError(`${quote(text)} is not the address of an engine`, hint);
  }
  const port = Number(url.port || (tls ? 2376 : 2375));
  const servername = isIP(host) ? undefined : host;
  return {
    open: () =>
      withDeadline(tls ? connectTls({ host, port, servername, ...tls }) : connect({ host, port })),
    remoteHost: host === 'localhost' || isLoopback(host) ? null : host,
    timeouts: DIRECT_TIMEOUTS,
  };
}

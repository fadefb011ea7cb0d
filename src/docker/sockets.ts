import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { readdir, readFile, readlink } from 'node:fs/promises';
import { createServer } from 'node:net';
import { familyOf } from '../model/addresses';
import { codeOf, PortsideError } from '../model/errors';
import type { ContainerDetails } from '../model/inventory';
import { parseSockets, SOCKET_TABLES, type Sockets } from '../model/listeners';
import type { HostPort } from '../model/ports';
import type { Engine } from './client';
import { runHelper } from './helpers';

function readOptional(path: string): Promise<string | undefined> {
  return readFile(path, 'utf8').catch(() => undefined);
}

async function readProc(pid: number | 'self'): Promise<Sockets | undefined> {
  const texts = await Promise.all(
    SOCKET_TABLES.map((table) => readOptional(`/proc/${pid}/net/${table}`)),
  );
  if (texts[0] === undefined) return undefined;
  return parseSockets(
    Object.fromEntries(SOCKET_TABLES.map((table, index) => [table, texts[index]])),
  );
}

/** Possible when the container is a process of this machine, which its cgroup proves. */
export async function readSocketsLocally({
  id,
  pid,
}: ContainerDetails): Promise<Sockets | undefined> {
  const cgroups = await readOptional(`/proc/${pid}/cgroup`);
  return cgroups?.includes(id) ? readProc(pid) : undefined;
}

/** Looks from a short-lived container in the same namespace. It connects to nothing. */
export async function probeSockets(engine: Engine, id: string, image: string): Promise<Sockets> {
  const { stdout, stderr } = await runHelper(engine, {
    image,
    place: { type: 'container', id },
    script: 'for table; do echo "= $table"; cat "/proc/net/$table"; done',
    args: [...SOCKET_TABLES],
  });
  const tables = Object.fromEntries(
    [...stdout.matchAll(/^= (\w+)\n([^=]*)/gm)].map(([, table = '', text]) => [table, text]),
  );
  if (!tables.tcp) throw new PortsideError(`cannot see what the container listens on: ${stderr}`);
  return parseSockets(tables);
}

/** The process of this machine that listens on a port, if we may know. */
export async function describePortHolder(
  engine: Engine,
  port: number,
): Promise<string | undefined> {
  const sockets = engine.remoteHost ? undefined : await readProc('self');
  const links = sockets?.listeners
    .filter((l) => l.port === port)
    .map(({ inode }) => `socket:[${inode}]`);
  if (!links?.length) return undefined;
  for (const pid of (await readdir('/proc')).filter((entry) => /^\d+$/.test(entry))) {
    const files = await readdir(`/proc/${pid}/fd`).catch(() => []);
    const open = await Promise.all(
      files.map((fd) => readlink(`/proc/${pid}/fd/${fd}`).catch(() => '')),
    );
    if (!open.some((link) => links.includes(link))) continue;
    return `the process ${(await readOptional(`/proc/${pid}/comm`))?.trim() ?? ''} (pid ${pid})`;
  }
  return undefined;
}

/** Why a port of this machine cannot be bound now, as an error code. */
export async function bindFault({
  protocol,
  address,
  port,
}: HostPort): Promise<string | undefined> {
  const socket =
    protocol === 'tcp'
      ? createServer().listen({ host: address, port, ipv6Only: true })
      : createSocket({ type: `udp${familyOf(address)}`, ipv6Only: familyOf(address) === 6 }).bind(
          port,
          address,
        );
  const fault = await once(socket, 'listening').then(() => undefined, codeOf);
  await new Promise<void>((resolve) => socket.close(() => resolve()));
  return fault;
}

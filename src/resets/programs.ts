// The Lua programs of this folder, each of which runs in a helper of its own.
import type { Engine } from '../docker/client';
import { startAttached } from '../docker/helpers';
import { frames, splitLines } from '../docker/streams';
import { baseDefinition, type Definition } from '../model/definition';
import { PortsideError } from '../model/errors';
import type { Container } from '../model/inventory';
import { PRIVATE_PORTS } from '../model/ports';
import { bundleLua, TCP_MODULES } from '../relays/lua';
import { unique } from '../util/collections';
import type { TcpConnection } from './connections';
import resetPeers from './reset_peers.lua?raw';
import resetSockets from './reset_sockets.lua?raw';
import runProgram from './run-program.sh?raw';

/** Lets a helper's program go on to its end, and removes the helper. */
export type Close = () => Promise<void>;

type Job = Pick<Definition, 'image' | 'args' | 'capabilities'> & Partial<Definition>;

/** Resolves when the program has done its work. Its helper stays until it is closed. */
async function startProgram(engine: Engine, program: string, job: Job): Promise<Close> {
  const { script: loader, environment } = bundleLua({ program, ...TCP_MODULES });
  const script = `${loader}\n${runProgram}`;
  const definition = { ...baseDefinition(job.image), script, environment, ...job };
  const { stream, close } = await startAttached(engine, definition);
  // Leaving a loop over the lines would close the stream, and so the helper's input.
  const lines = splitLines(frames(stream));
  const nextLine = async (): Promise<string | undefined> =>
    ((await lines.next().catch(() => ({}))) as { value?: string }).value;
  const first = await nextLine();
  if (first !== 'done') {
    await close();
    throw new PortsideError(first?.replace(/^portside: /, '') ?? 'its helper gave no reason');
  }
  return async () => {
    stream.write('\n');
    await nextLine();
    await close();
  };
}

function resetSocketsOf(engine: Engine, sidecar: Container, args: string[]): Promise<Close> {
  return startProgram(engine, resetSockets, {
    image: sidecar.imageId,
    processesOf: sidecar.id,
    capabilities: ['SYS_PTRACE'],
    args,
  });
}

/** Pauses a sidecar's relays, so that stopping it resets their connections. Stop it before closing the helper. */
export function resetOnExit(engine: Engine, sidecar: Container): Promise<Close> {
  return resetSocketsOf(engine, sidecar, ['on-exit']);
}

/** Pauses a sidecar's relays. Closing the helper resets the connections whose other sidecar has stopped since. */
export function resetOnHangUp(engine: Engine, sidecar: Container): Promise<Close> {
  return resetSocketsOf(engine, sidecar, ['on-hang-up']);
}

/** Resets some sockets of a sidecar that goes on running. */
export function resetNow(engine: Engine, sidecar: Container, inodes: number[]): Promise<Close> {
  return resetSocketsOf(engine, sidecar, ['now', ...inodes.map(String)]);
}

/**
 * Resets the other ends of these connections, which are in the network namespace of `peer`. `heirs` says, for each lost
 * address that a container has again, when that one started.
 */
export function resetAtPeer(
  engine: Engine,
  image: string,
  peer: Container,
  lost: TcpConnection[],
  heirs: Map<string, number>,
): Promise<Close> {
  const connections = lost.map(({ local, remote }) =>
    [remote.address, remote.port, local.address, local.port, heirs.get(local.address)].join(),
  );
  return startProgram(engine, resetPeers, {
    image,
    place: { type: 'container', id: peer.id },
    capabilities: ['NET_ADMIN', 'NET_RAW'],
    args: [String(PRIVATE_PORTS.first), ...unique(connections)],
  });
}

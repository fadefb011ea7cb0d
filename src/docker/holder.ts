import { readFileSync, readlinkSync } from 'node:fs';
import { hostname } from 'node:os';
import { digest } from '../model/collections';
import { attempt, codeOf } from '../model/errors';
import type { ContainerDetails } from '../model/inventory';
import type { Engine } from './client';
import { inspectContainer, listContainers } from './containers';

// A holder is the process that must clean a thing up. Its label has these words:
// HOST PID-NAMESPACE PID MACHINE BOOT BIRTH CONTAINER CONTAINER-START. Format 1 began with three.

const text = (path: string): string => attempt(() => readFileSync(path, 'utf8').trim()) ?? '';

/** Tells a process from a later one with its pid. A zombie has none. */
function birthOf(pid: number): string {
  const fields = text(`/proc/${pid}/stat`)
    .replace(/^.*\) /s, '')
    .split(' ');
  return fields[0] === 'Z' ? 'over' : (fields[19] ?? '');
}

/** A process of this machine and namespace. */
export function localHolder(pid: number = process.pid): string[] {
  const machine = text('/etc/machine-id');
  return [
    hostname(),
    attempt(() => readlinkSync('/proc/self/ns/pid')) ?? '',
    String(pid),
    machine && digest(machine),
    text('/proc/sys/kernel/random/boot_id'),
    birthOf(pid),
  ];
}

/** The id of the Docker container that this process runs in. */
export function ownContainerId(): string | undefined {
  return /\/containers\/([\da-f]{64})\/hostname \/etc\/hostname /.exec(
    text('/proc/self/mountinfo'),
  )?.[1];
}

export async function thisHolder(engine: Engine): Promise<string> {
  const id = ownContainerId();
  const own = id ? await inspectContainer(engine, id) : undefined;
  return [...localHolder(), ...(own ? [own.id, own.startedAt] : [])].join(' ');
}

async function hasEnded(engine: Engine, id: string, startedAt: number): Promise<boolean> {
  const container = await inspectContainer(engine, id);
  if (container?.pid && container.startedAt === startedAt) return false;
  // A container that shares another's network takes that one's id for its own.
  return !(await listContainers(engine)).some(
    ({ networkMode, labels }) =>
      networkMode === `container:${id}` && !('portside.managed.owner' in labels),
  );
}

/** `dead` is certain. `unknown` is a process that cannot be seen from here. */
export async function holderState(
  engine: Engine,
  holder: string = '',
): Promise<'self' | 'alive' | 'dead' | 'unknown'> {
  const [host, space, pid, machine, boot, birth, container, startedAt] = holder.split(' ');
  const [ownHost, ownSpace, ownPid, ownMachine, ownBoot] = localHolder();
  if (container && (await hasEnded(engine, container, Number(startedAt)))) return 'dead';
  if (host !== ownHost) return 'unknown';
  if (boot && boot !== ownBoot) return machine && machine === ownMachine ? 'dead' : 'unknown';
  if (space !== ownSpace) return 'unknown';
  const born = birthOf(Number(pid));
  if (born === 'over' || (born && birth && born !== birth)) return 'dead';
  if (pid === ownPid) return 'self';
  try {
    process.kill(Number(pid), 0);
    return 'alive';
  } catch (error) {
    return codeOf(error) === 'ESRCH' ? 'dead' : 'alive';
  }
}

export function describeHolder(holder: string = '', what: string = 'another Portside'): string {
  const [host = '', , pid = ''] = holder.split(' ');
  return `${what} (pid ${pid} on ${host})`;
}

/** The container of this engine that a holder runs in. */
export async function holderContainer(
  engine: Engine,
  holder: string = '',
): Promise<ContainerDetails | undefined> {
  const id = holder.split(' ')[6];
  return id ? inspectContainer(engine, id) : undefined;
}

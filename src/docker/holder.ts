import type { ContainerDetails } from '../model/inventory';
import { MANAGED } from '../model/labels';
import type { Engine } from './client';
import { inspectContainer, listContainers } from './containers';
import {
  isSuspended,
  processState,
  readSystemFile,
  thisProcess,
  type ProcessId,
  type ProcessState,
} from '../machine/processes';

// A holder is the process that a lock, a helper, a claim or a record names. It is written as these
// words: HOST PID-NAMESPACE PID MACHINE BOOT BIRTH CONTAINER CONTAINER-START. The first release
// wrote only the first three.

export function formatHolder({ host, pidNamespace, pid, machine, boot, birth }: ProcessId): string {
  return [host, pidNamespace, pid, machine, boot, birth].join(' ');
}

export function parseHolder(holder: string): ProcessId & { container?: string; startedAt: number } {
  const [
    host = '',
    pidNamespace = '',
    pid,
    machine = '',
    boot = '',
    birth = '',
    container,
    startedAt,
  ] = holder.split(' ');
  return {
    host,
    pidNamespace,
    pid: Number(pid),
    machine,
    boot,
    birth,
    container,
    startedAt: Number(startedAt),
  };
}

/** The id of the Docker container that this process runs in. */
export function ownContainerId(): string | undefined {
  return /\/containers\/([\da-f]{64})\/hostname \/etc\/hostname /.exec(
    readSystemFile('/proc/self/mountinfo'),
  )?.[1];
}

export async function thisHolder(engine: Engine): Promise<string> {
  const id = ownContainerId();
  const own = id ? await inspectContainer(engine, id) : undefined;
  return [formatHolder(thisProcess()), ...(own ? [own.id, own.startedAt] : [])].join(' ');
}

async function hasEnded(engine: Engine, id: string, startedAt: number): Promise<boolean> {
  const container = await inspectContainer(engine, id);
  if (container?.pid && container.startedAt === startedAt) return false;
  // A process in a container that shares another's network reads that container's id as its own.
  return !(await listContainers(engine)).some(
    ({ networkMode, labels }) =>
      networkMode === `container:${id}` && !(`${MANAGED}owner` in labels),
  );
}

/** Whether the holder is stopped, as by Ctrl-Z. It still has what it holds, but does no work. */
export function isHolderSuspended(holder: string = ''): Promise<boolean> {
  return isSuspended(parseHolder(holder));
}

export async function holderState(engine: Engine, holder: string = ''): Promise<ProcessState> {
  const { container, startedAt, ...id } = parseHolder(holder);
  if (container && (await hasEnded(engine, container, startedAt))) return 'dead';
  return processState(id);
}

export function describeHolder(holder: string = '', what: string = 'another Portside'): string {
  const { host, pid } = parseHolder(holder);
  return `${what} (pid ${pid} on ${host})`;
}

/** The container of this engine that a holder runs in. */
export async function holderContainer(
  engine: Engine,
  holder: string = '',
): Promise<ContainerDetails | undefined> {
  const id = parseHolder(holder).container;
  return id ? inspectContainer(engine, id) : undefined;
}

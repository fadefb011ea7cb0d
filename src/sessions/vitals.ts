import type { Engine } from '../engine/client';
import { inspectContainer } from '../engine/containers';
import { listSwarmServices } from '../engine/networks';
import { readLog } from '../engine/streams';
import { unique } from '../model/collections';
import { isRunning, type Container, type SwarmService } from '../model/inventory';
import type { Session } from '../model/session';
import { downRelay } from '../sidecar/log-lines';

/** What a list of containers does not show. Nothing here connects to a user's service. */
export interface Vitals {
  /** When each running container of interest started, by id. */
  startedAt: Map<string, number>;
  downRelays: Map<string, string>;
  swarmServices?: SwarmService[];
}

/** The id of the container whose network namespace this one shares. */
export function namespaceOwner({ networkMode }: Container): string | undefined {
  return /^container:(.+)/.exec(networkMode)?.[1];
}

export interface Shortcuts {
  skipLogs?: boolean;
  /** Start times that are known to be current. Those that are read are added. */
  startedAt?: Map<string, number>;
}

export async function readVitals(
  engine: Engine,
  sessions: Session[],
  { skipLogs, startedAt }: Shortcuts = {},
): Promise<Vitals> {
  const vitals: Vitals = {
    startedAt: startedAt ?? new Map<string, number>(),
    downRelays: new Map(),
  };
  const running = sessions
    .flatMap(({ sidecars }) => sidecars.map(({ container }) => container))
    .filter(isRunning);
  const sharing = running.flatMap((container) => {
    const owner = namespaceOwner(container);
    return owner ? [owner, container.id] : [];
  });
  const readStart = async (id: string): Promise<void> => {
    if (vitals.startedAt.has(id)) return;
    const details = await inspectContainer(engine, id);
    if (details && details.pid > 0) vitals.startedAt.set(id, details.startedAt);
  };
  const readRelays = async ({ id }: Container): Promise<void> => {
    const lines: string[] = [];
    for await (const { text } of readLog(engine, id, { tail: 20 })) lines.push(text);
    const report = downRelay(lines);
    if (report) vitals.downRelays.set(id, report);
  };
  await Promise.all([
    ...unique(sharing).map(readStart),
    ...(skipLogs ? [] : running.map(readRelays)),
  ]);
  if (sessions.some(({ destination }) => destination?.startsWith('swarm/'))) {
    vitals.swarmServices = await listSwarmServices(engine);
  }
  return vitals;
}

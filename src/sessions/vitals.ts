import type { Engine } from '../engine/client';
import { listSwarmServices } from '../engine/networks';
import { ask, readLog } from '../engine/streams';
import { unique } from '../model/collections';
import { isRunning, namespaceOwner, type Container, type SwarmService } from '../model/inventory';
import type { Session } from '../model/session';
import { READY_LINE, relayFault, STATE_SCRIPT } from '../sidecar/log-lines';
import { inspectOnce, type Inspected } from './observe';

/** What a list of containers does not show. Nothing here connects to a user's service. */
export interface Vitals {
  /** When each running container of interest started, by id. */
  startedAt: Map<string, number>;
  relayFaults: Map<string, string>;
  swarmServices?: SwarmService[];
}

export interface Shortcuts {
  skipLogs?: boolean;
  /** What is known to be current. What is read is added. */
  inspected?: Inspected;
}

export async function readVitals(
  engine: Engine,
  sessions: Session[],
  { skipLogs, inspected = new Map() }: Shortcuts = {},
): Promise<Vitals> {
  const vitals: Vitals = {
    startedAt: new Map(),
    relayFaults: new Map(),
  };
  const running = sessions
    .flatMap(({ sidecars }) => sidecars.map(({ container }) => container))
    .filter(isRunning);
  const sharing = running.flatMap((container) => {
    const owner = namespaceOwner(container);
    return owner ? [owner, container.id] : [];
  });
  const readStart = async (id: string): Promise<void> => {
    const details = await inspectOnce(engine, inspected, id);
    if (details && details.pid > 0) vitals.startedAt.set(id, details.startedAt);
  };
  const readRelays = async ({ id }: Container): Promise<void> => {
    const lines: string[] = [];
    for await (const { text } of readLog(engine, id, { tail: 20 })) lines.push(text);
    // Other lines may have pushed the supervisor's out of the log's end.
    const isHidden = !lines.includes(READY_LINE);
    const report = relayFault(
      isHidden ? [...lines, ...(await ask(engine, id, STATE_SCRIPT))] : lines,
    );
    if (report) vitals.relayFaults.set(id, report);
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

import type { Engine } from '../engine/client';
import { uniqueBy } from '../model/collections';
import type { Session } from '../model/session';
import type { Declaration } from '../model/spec';
import { bareRecord } from '../sidecar/wiring';
import { listStopMarks } from './marks';
import type { World } from './observe';
import type { Observed } from './plan';

/** The declared sessions that do not run: those that were stopped, and those of a file in hand. */
export async function listStopped(
  engine: Engine,
  world: World,
  declared: Declaration[],
): Promise<Observed[]> {
  const marked = (await listStopMarks(engine)).flatMap(({ source, version, session }) =>
    session && (source === 'file' || world.containers.some(({ id }) => id === version))
      ? [session]
      : [],
  );
  const unstarted = declared.map((item): Session => ({
    ...bareRecord(item),
    origin: item.origin,
    links: [],
    sidecars: [],
  }));
  return uniqueBy([...unstarted, ...marked], ({ id }) => id)
    .filter(({ id }) => !world.sessions.some((running) => running.id === id))
    .map((session) => {
      const reason =
        session.source === 'file'
          ? '`portside up` starts it'
          : `it starts when ${session.set ?? ''} is re-created`;
      return { session, health: { state: 'stopped', reason }, needsLook: false };
    });
}

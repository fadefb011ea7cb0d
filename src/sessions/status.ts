import type { Engine } from '../engine/client';
import type { Session } from '../model/session';
import { assess, isPlaceholder, placeholderAwaits } from './health';
import type { World } from './observe';
import type { Observed } from './plan';
import { readVitals, type Shortcuts } from './vitals';

export async function examine(
  engine: Engine,
  world: World,
  sessions: Session[],
  shortcuts?: Shortcuts,
): Promise<Observed[]> {
  const vitals = await readVitals(engine, sessions, shortcuts);
  const hasSwarm = world.networks.some(({ driver }) => driver === 'overlay');
  return sessions.map((session) => {
    const health = assess(session, world, vitals);
    const needsLook = isPlaceholder(session)
      ? hasSwarm || !placeholderAwaits(session, world)
      : session.spec.ports === 'auto' && health.state === 'ready';
    return { session, health, needsLook };
  });
}

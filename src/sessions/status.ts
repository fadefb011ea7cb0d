import type { Engine } from '../engine/client';
import { isPlaceholder, type Session } from '../model/session';
import { assess, networksOfNames, placeholderAwaits } from './health';
import { neighboursOn, type World } from './observe';
import type { Observed } from './plan';
import { readVitals, type Shortcuts } from './vitals';

export async function examine(
  engine: Engine,
  world: World,
  sessions: Session[],
  shortcuts?: Shortcuts,
): Promise<Observed[]> {
  const [vitals, neighbours] = await Promise.all([
    readVitals(engine, sessions, shortcuts),
    neighboursOn(
      engine,
      world,
      sessions.flatMap((session) => networksOfNames(session, world)),
    ),
  ]);
  const hasSwarm = world.networks.some(({ driver }) => driver === 'overlay');
  return sessions.map((session) => {
    const health = assess(session, world, vitals, neighbours);
    const needsLook = isPlaceholder(session)
      ? hasSwarm || !placeholderAwaits(session, world)
      : session.spec.ports === 'auto' && health.state === 'ready';
    return { session, health, needsLook };
  });
}

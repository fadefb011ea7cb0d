import type { Engine } from '../engine/client';
import { removeContainer } from '../engine/containers';
import { holderState } from '../engine/holder';
import { endOutage } from '../engine/outages';
import { listManagedVolumes, removeVolume } from '../engine/volumes';
import type { Container, Volume } from '../model/inventory';
import { managedField } from '../model/labels';
import { containersOf } from '../model/lookup';
import type { Context } from './context';
import { dependencies } from './health';
import { isAbandoned, withLock } from './locks';
import { observe, observeSession, type World } from './observe';
import type { Observed } from './plan';
import { examine } from './status';
import { dismantle } from './stop';

const DAY_MS = 86_400_000;

export interface Strays {
  containers: Container[];
  volumes: Volume[];
}

function isLeftBehind(item: Container | Volume, since: number): boolean {
  const state = holderState(managedField(item, 'holder') ?? '');
  return state === 'dead' || (state === 'unknown' && Date.now() - since > DAY_MS);
}

/** What killed commands left behind. */
export async function findStrays(engine: Engine, world: World): Promise<Strays> {
  const inUse = new Set([
    ...world.sessions.map(({ id }) => id),
    ...world.unreadable.map((sidecar) => managedField(sidecar, 'id')),
  ]);
  const containers = world.helpers.filter((helper) => isLeftBehind(helper, helper.createdAt));
  const volumes = (await listManagedVolumes(engine)).filter((volume) => {
    const field = (key: string): string | undefined => managedField(volume, key);
    if (field('type') === 'lock') return isAbandoned(volume);
    if (field('type') === 'outage') return isLeftBehind(volume, Number(field('since')));
    if (field('type') === 'session') return !inUse.has(field('id'));
    return (
      field('source') === 'label' && !world.containers.some(({ id }) => id === field('version'))
    );
  });
  return { containers, volumes };
}

export async function removeStrays(context: Context, world: World): Promise<Strays> {
  const { engine } = context;
  const strays = await findStrays(engine, world);
  for (const { id } of strays.containers) await removeContainer(engine, id);
  for (const volume of strays.volumes) {
    const id = volume.name.slice(-8);
    // Taking a lock clears an abandoned one, and waits for a session that is only just being made.
    await withLock(context, id, async () => {
      const type = managedField(volume, 'type');
      if (type === 'outage') await endOutage(context, volume);
      if (type === 'stopped' || (type === 'session' && !(await observeSession(engine, id))))
        await removeVolume(engine, volume.name);
    });
  }
  return strays;
}

/** A session from a file may wait for a target that does not exist yet; others never get theirs back. */
function isDead({ session, health }: Observed, world: World): boolean {
  if (health.state !== 'waiting') return health.state === 'broken';
  const isGone = (reference: string): boolean =>
    !reference.startsWith('swarm/') && containersOf(world.containers, reference).length === 0;
  return session.source !== 'file' && dependencies(session).some(isGone);
}

export async function prune(context: Context): Promise<Strays & { sessions: Observed[] }> {
  const { engine } = context;
  const world = await observe(engine);
  const sessions: Observed[] = [];
  for (const suspect of await examine(engine, world, world.sessions)) {
    if (!isDead(suspect, world)) continue;
    await withLock(context, suspect.session.id, async () => {
      // It may only have been starting.
      const now = await observe(engine);
      const [again] = await examine(
        engine,
        now,
        now.sessions.filter(({ id }) => id === suspect.session.id),
      );
      if (!again || !isDead(again, now)) return;
      await dismantle(context, again.session);
      sessions.push(again);
    });
  }
  return { sessions, ...(await removeStrays(context, await observe(engine))) };
}

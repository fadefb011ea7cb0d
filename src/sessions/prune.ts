import type { Engine } from '../engine/client';
import { removeContainer, untilRemoved } from '../engine/containers';
import { holderState } from '../engine/holder';
import { isAbandoned, withLock } from '../engine/locks';
import { endOutage } from '../engine/outages';
import { findVolume, listManagedVolumes, removeVolume } from '../engine/volumes';
import { digest } from '../model/collections';
import type { Container, Volume } from '../model/inventory';
import { managedField } from '../model/labels';
import { containersOf } from '../model/lookup';
import { isWriter } from '../model/transfers';
import type { Context } from './context';
import { dependencies } from './health';
import { clearStopMark } from './marks';
import { observe, observeSession, type World } from './observe';
import type { Observed } from './plan';
import { examine } from './status';
import { dismantle } from './stop';

const DAY_MS = 86_400_000;

export interface Strays {
  containers: Container[];
  volumes: Volume[];
}

/** Neither holds a lock, so a holder that cannot be seen from here is believed for a day only. */
async function isLeftBehind(
  engine: Engine,
  item: Container | Volume,
  since: number,
): Promise<boolean> {
  const state = await holderState(engine, managedField(item, 'holder'));
  return state === 'dead' || (state === 'unknown' && Date.now() - since > DAY_MS);
}

async function those<T>(items: T[], isChosen: (item: T) => Promise<boolean>): Promise<T[]> {
  const chosen = await Promise.all(items.map(isChosen));
  return items.filter((_, index) => chosen[index]);
}

/** What killed commands left behind. */
export async function findStrays(engine: Engine, world: World): Promise<Strays> {
  const inUse = new Set([
    ...world.sessions.map(({ id }) => id),
    ...world.unreadable.map((sidecar) => managedField(sidecar, 'id')),
  ]);
  const containers = await those(world.helpers, (helper) =>
    isLeftBehind(engine, helper, helper.createdAt),
  );
  const volumes = await those(await listManagedVolumes(engine), async (volume) => {
    const field = (key: string): string | undefined => managedField(volume, key);
    if (field('type') === 'lock') return isAbandoned(engine, volume);
    if (field('type') === 'claim') return (await holderState(engine, field('holder'))) === 'dead';
    if (field('type') === 'outage') return isLeftBehind(engine, volume, Number(field('since')));
    if (field('type') === 'session') return !inUse.has(field('id'));
    return (
      field('source') === 'label' && !world.containers.some(({ id }) => id === field('version'))
    );
  });
  return { containers, volumes };
}

export async function removeStrays(context: Context, world: World): Promise<Strays> {
  const { engine, progress, signal } = context;
  const strays = await findStrays(engine, world);
  for (const helper of strays.containers) {
    // It may be half way through a swap, which must end before the volume's users start.
    if (isWriter(helper)) {
      progress.step('Waiting for a restore to end');
      await untilRemoved(engine, helper.id, signal);
    }
    await removeContainer(engine, helper.id);
  }
  for (const volume of strays.volumes) {
    const id = volume.name.slice(-8);
    // Taking a lock clears an abandoned one, and waits for a session that is only just being made.
    await withLock(context, id, async () => {
      const type = managedField(volume, 'type');
      const isSame = digest((await findVolume(engine, volume.name)) ?? null) === digest(volume);
      if (!isSame) return;
      if (type === 'outage') await endOutage(context, volume);
      if (type === 'stopped') await clearStopMark(engine, id);
      if (type === 'claim' || (type === 'session' && !(await observeSession(engine, id))))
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

import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Engine } from '../engine/client';
import { holderState, thisHolder } from '../engine/holder';
import { createVolume, findVolume, removeVolume } from '../engine/volumes';
import { PortsideError } from '../model/errors';
import type { Volume } from '../model/inventory';
import { isManaged, managedField, managedLabels } from '../model/labels';
import type { Context } from './context';

// A lock is an empty volume. Creating one is atomic, the first labels win, and it costs a few
// milliseconds where a container costs tens.

/** How long a holder that cannot be seen from here is believed. */
const LEASE_MS = 90_000;
const held = new Set<string>();

export function isAbandoned(lock: Volume): boolean {
  const state = holderState(managedField(lock, 'holder') ?? '');
  if (state === 'self') return !held.has(managedField(lock, 'token') ?? '');
  const age = Date.now() - Number(managedField(lock, 'since'));
  // Even a live pid may be a stranger's by now.
  return state === 'dead' || age > LEASE_MS * (state === 'alive' ? 10 : 1);
}

async function tryLock(engine: Engine, name: string, token: string): Promise<boolean> {
  const fields = { type: 'lock', holder: thisHolder(), token, since: String(Date.now()) };
  await createVolume(engine, { name, labels: managedLabels(name, fields) });
  const lock = await findVolume(engine, name);
  if (!lock) return false;
  if (!isManaged(lock))
    throw new PortsideError(
      `the volume ${name} is not Portside's`,
      'Give the session another name.',
    );
  if (managedField(lock, 'token') === token) return true;
  if (isAbandoned(lock)) await removeVolume(engine, name);
  return false;
}

/** Lets one process at a time change a session. */
export async function withLock<T>(
  context: Context,
  id: string,
  work: () => Promise<T>,
): Promise<T> {
  const { engine, signal, progress } = context;
  const name = `portside-lock-${id}`;
  const token = randomUUID();
  held.add(token);
  try {
    for (let tries = 0; !(await tryLock(engine, name, token)); tries++) {
      if (tries === 5) progress.step('Waiting for another Portside that is changing this session');
      await sleep(Math.min(tries * 20, 500), undefined, { signal });
    }
    try {
      return await work();
    } finally {
      await removeVolume(engine, name);
    }
  } finally {
    held.delete(token);
  }
}

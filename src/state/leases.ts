import type { Engine } from '../docker/client';
import { listManagedVolumes } from '../docker/volumes';
import type { Volume } from '../model/inventory';
import { managedField } from '../model/labels';
import { namesOf } from '../util/collections';

// Labels cannot change, so a holder renews its lock by creating another volume, which names the lock's
// token. A lock has expired once someone has watched it for EXPIRY_MS and seen no new renewal. Each side
// measures only durations on its own clock. A lock without the label `renewed` never expires.

export const RENEW_EVERY_MS = 2500;
export const EXPIRY_MS = 10_000;
/** A holder trusts a renewal for this long. The rest of the expiry is for its last request to arrive. */
const TRUSTED_MS = 7000;
/** A longer gap between two looks may be a sleep or an outage, which kept the holder from renewing too. */
const MAX_GAP_MS = 2000;

/** Starts the time for which a renewal is trusted. Returns a function that says whether that time has yet to end. */
export function startTerm(): () => boolean {
  const steady = performance.now();
  const wall = Date.now();
  // The steady clock may stand still while the machine sleeps, and the wall clock may be set back.
  return () => Math.max(performance.now() - steady, Date.now() - wall) < TRUSTED_MS;
}

export function tokenOf(lock: Volume): string {
  return managedField(lock, 'token') ?? '';
}

export function canExpire(lock: Volume): boolean {
  return managedField(lock, 'renewed') !== undefined;
}

/** The token of the lock that this volume renews, if it is a renewal. */
export function renewedToken(volume: Volume): string | undefined {
  return managedField(volume, 'renews');
}

/**
 * Lists the locks and their renewals. A renewal has a lock's type and name, so that earlier releases clear it
 * like one.
 */
export async function listLocks(engine: Engine): Promise<Volume[]> {
  const volumes = await listManagedVolumes(engine);
  return volumes.filter((volume) => managedField(volume, 'type') === 'lock');
}

export function renewalsOf(lock: Volume, all: Volume[]): Volume[] {
  return all.filter((each) => renewedToken(each) === tokenOf(lock));
}

interface Sighting {
  renewals: string;
  lookedAt: number;
  silentMs: number;
}

const sightings = new WeakMap<Engine, Map<string, Sighting>>();

export interface Look {
  locks: Volume[];
  /** For how long this process has seen no renewal of a lock. It is 0 for one that cannot expire. */
  silentMs: (lock: Volume) => number;
}

/** Looks at all locks at once, so that those of one dead holder expire together. */
export async function lookAtLocks(engine: Engine): Promise<Look> {
  const locks = await listLocks(engine);
  const lookedAt = performance.now();
  const earlier = sightings.get(engine);
  const seen = new Map<string, Sighting>();
  for (const lock of locks.filter(canExpire)) {
    const renewals = namesOf(renewalsOf(lock, locks)).sort().join();
    const last = earlier?.get(tokenOf(lock));
    const gap = last ? Math.min(lookedAt - last.lookedAt, MAX_GAP_MS) : 0;
    const silentMs = last?.renewals === renewals ? last.silentMs + gap : 0;
    seen.set(tokenOf(lock), { renewals, lookedAt, silentMs });
  }
  sightings.set(engine, seen);
  return { locks, silentMs: (lock) => seen.get(tokenOf(lock))?.silentMs ?? 0 };
}

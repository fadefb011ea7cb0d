import { version } from '../../package.json';
import type { Engine } from '../docker/client';
import {
  describeHolder,
  holderContainer,
  holderState,
  isHolderSuspended,
  thisHolder,
} from '../docker/holder';
import {
  createRecordVolume,
  findVolume,
  listManagedVolumes,
  removeVolume,
} from '../docker/volumes';
import type { ProcessState } from '../machine/processes';
import type { Container, Volume } from '../model/inventory';
import { managedField } from '../model/labels';
import { filterAsync } from '../util/collections';
import { compareVersions } from './keeper-record';
import { lockId } from './locks';

// A claim is an empty, labelled volume that says what a controller keeps.

/**
 * Returns the name of this process's claim. Each controller has its own, so that one's exit leaves another's
 * standing.
 */
async function claimName(engine: Engine, set: string): Promise<string> {
  return `portside-controller-${set}-${lockId(await thisHolder(engine))}`;
}

/** The set that every controller claims, with a file or without. */
export const WHOLE_ENGINE = '';

/** Records that this controller keeps the set true to its file. */
export async function claimSet(engine: Engine, set: string): Promise<void> {
  const name = await claimName(engine, set);
  const holder = await thisHolder(engine);
  // Creating the volume again would cause an event, which wakes every controller.
  if (await findVolume(engine, name)) return;
  const fields = { type: 'claim', set, holder, release: version, since: String(Date.now()) };
  await createRecordVolume(engine, name, fields);
}

function isClaimOn(set: string, volume: Volume): boolean {
  return managedField(volume, 'type') === 'claim' && managedField(volume, 'set') === set;
}

async function claimsOn(engine: Engine, set: string): Promise<Volume[]> {
  return (await listManagedVolumes(engine)).filter((volume) => isClaimOn(set, volume));
}

export async function isClaimed(engine: Engine, set: string): Promise<boolean> {
  return (await claimsOn(engine, set)).length > 0;
}

/**
 * Removes this controller's claim, and any from the first release, which names no process.
 * A live controller makes its claim again.
 */
export async function releaseSet(engine: Engine, set: string): Promise<void> {
  const own = await claimName(engine, set);
  for (const claim of await claimsOn(engine, set)) {
    if (claim.name === own || !managedField(claim, 'holder')) {
      await removeVolume(engine, claim.name);
    }
  }
}

export interface RunningController {
  /** The set that this claim of the controller is on. */
  set?: string;
  holder?: string;
  state: ProcessState;
  isDetached: boolean;
  description: string;
  /**
   * False for a controller on another machine, which cannot be checked and may have been killed.
   */
  isSeen: boolean;
  /** The controller is of an earlier release, so it may not be able to repair this one's sessions, or to report a failure. */
  isOutdated: boolean;
}

async function readController(
  engine: Engine,
  claim: Volume,
): Promise<RunningController | undefined> {
  const holder = managedField(claim, 'holder');
  const state = await holderState(engine, holder);
  if (state === 'dead') return undefined;
  const container = await holderContainer(engine, holder);
  const isDetached = container?.command.includes('controller') ?? false;
  return {
    set: managedField(claim, 'set'),
    holder,
    state,
    isDetached,
    description: isDetached
      ? `the controller in the container ${container?.name ?? ''}`
      : describeHolder(holder, 'a controller'),
    isSeen: isDetached || state !== 'unknown',
    isOutdated: compareVersions(managedField(claim, 'release') ?? '0', version) < 0,
  };
}

/**
 * Reads the claims of the controllers that are not known to be dead. A detached controller comes first, since
 * every process can see whether it runs, and then the oldest.
 */
export async function listControllers(engine: Engine): Promise<RunningController[]> {
  const since = (claim: Volume): number => Number(managedField(claim, 'since'));
  const claims = (await listManagedVolumes(engine))
    .filter((volume) => managedField(volume, 'type') === 'claim')
    .sort((a, b) => since(a) - since(b) || (a.name < b.name ? -1 : 1));
  const found = await Promise.all(claims.map((claim) => readController(engine, claim)));
  return found
    .filter((controller) => controller !== undefined)
    .sort((a, b) => Number(b.isDetached) - Number(a.isDetached));
}

/** Finds a controller that is at work, which a suspended one is not. */
export async function findController(engine: Engine): Promise<RunningController | undefined> {
  const found = await filterAsync(
    await listControllers(engine),
    async ({ set, holder }) => set === WHOLE_ENGINE && !(await isHolderSuspended(holder)),
  );
  const seen = found.filter(({ isSeen }) => isSeen);
  return seen.find(({ isOutdated }) => !isOutdated) ?? seen[0] ?? found[0];
}

/**
 * Removes the claims of the controller in this container, which cannot have done so if it went down with the
 * engine.
 */
export async function releaseClaimsOf(engine: Engine, { id }: Container): Promise<void> {
  for (const volume of await listManagedVolumes(engine)) {
    if (managedField(volume, 'type') === 'claim' && managedField(volume, 'holder')?.includes(id)) {
      await removeVolume(engine, volume.name);
    }
  }
}

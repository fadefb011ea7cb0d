import { randomBytes } from 'node:crypto';
import { inspectContainer } from '../docker/containers';
import type { Context } from '../docker/context';
import { thisHolder } from '../docker/holder';
import { MAX_STOP_MS, stopUserContainers } from '../docker/user-containers';
import { createRecordVolume, removeVolume } from '../docker/volumes';
import { addressesToSave, type ContainerDetails, type Volume } from '../model/inventory';
import { managedField } from '../model/labels';
import { giveBack } from './give-back';

// An outage is a command's stop of users' containers for its own duration. An empty, labelled volume
// records it, so that `prune` can end the outage of a command that was killed.

/** When each container was last started, by name. */
type Starts = Record<string, number>;

/** Stops the containers for the work, and starts them again whatever happens. */
export async function withOutage<T>(
  context: Context,
  containers: ContainerDetails[],
  work: () => Promise<T>,
): Promise<T> {
  if (containers.length === 0) return work();
  const starts: Starts = Object.fromEntries(
    containers.map(({ name, startedAt }) => [name, startedAt]),
  );
  const name = `portside-outage-${randomBytes(4).toString('hex')}`;
  const holder = await thisHolder(context.engine);
  const since = String(Date.now());
  const fields = { type: 'outage', holder, since, starts: JSON.stringify(starts) };
  await createRecordVolume(context.engine, name, fields);
  try {
    await stopUserContainers(context, Object.keys(starts), 'the copy ends');
    return await work();
  } finally {
    const addresses = containers.flatMap(addressesToSave);
    await giveBack(context, Object.keys(starts), { addresses });
    await removeVolume(context.engine, name);
  }
}

/**
 * Restarts the containers that a killed command stopped. One that has run since then was stopped by
 * someone else, and is left alone.
 */
export async function endOutage(context: Context, record: Volume): Promise<void> {
  const starts = JSON.parse(managedField(record, 'starts') ?? '{}') as Starts;
  const names: string[] = [];
  for (const [name, startedAt] of Object.entries(starts)) {
    if ((await inspectContainer(context.engine, name))?.startedAt === startedAt) names.push(name);
  }
  const isRecent = Date.now() - Number(managedField(record, 'since')) < MAX_STOP_MS;
  try {
    await giveBack(context, names, { mayBeStopping: isRecent });
  } finally {
    await removeVolume(context.engine, record.name);
  }
}

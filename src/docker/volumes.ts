import type { Labels, Volume } from '../model/inventory';
import { isManaged, MANAGED, managedLabels } from '../model/labels';
import { ignoreStatus, type Engine } from './client';

function toVolume(info: { Name: string; Labels?: Volume['labels'] | null }): Volume {
  return { name: info.Name, labels: info.Labels ?? {} };
}

export async function findVolume({ docker }: Engine, name: string): Promise<Volume | undefined> {
  const info = await ignoreStatus([404], docker.getVolume(name).inspect());
  return info && toVolume(info);
}

/** A volume that exists already keeps its labels. */
export async function createVolume({ docker }: Engine, { name, labels }: Volume): Promise<void> {
  await ignoreStatus([409], docker.createVolume({ Name: name, Labels: labels }));
}

export async function listManagedVolumes({ docker }: Engine): Promise<Volume[]> {
  const listed = await docker.listVolumes({ filters: { label: [`${MANAGED}owner`] } });
  const volumes = listed.Volumes as typeof listed.Volumes | null;
  return (volumes ?? []).map(toVolume).filter(isManaged);
}

export async function listVolumeNames({ docker }: Engine): Promise<string[]> {
  const listed = await docker.listVolumes();
  return (listed.Volumes as typeof listed.Volumes | null)?.map(({ Name }) => Name) ?? [];
}

export async function removeVolume({ docker }: Engine, name: string): Promise<void> {
  await ignoreStatus([404], docker.getVolume(name).remove());
}

export function createManagedVolume(engine: Engine, name: string, fields: Labels): Promise<void> {
  return createVolume(engine, { name, labels: managedLabels(name, fields) });
}

/**
 * Creates a volume that is never mounted, and only holds labels. It is given mount options, because
 * `docker volume prune` spares any volume that has some.
 */
export async function createRecordVolume(
  { docker }: Engine,
  name: string,
  fields: Labels,
): Promise<void> {
  const options = { type: 'tmpfs', device: 'tmpfs' };
  const volume = {
    Name: name,
    Labels: managedLabels(name, fields),
    Driver: 'local',
    DriverOpts: options,
  };
  await ignoreStatus([409], docker.createVolume(volume));
}

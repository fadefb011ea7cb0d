import { listUserContainers } from '../docker/containers';
import type { Context } from '../docker/context';
import { findVolume } from '../docker/volumes';
import { PortsideError } from '../model/errors';
import type { ComposeFile } from '../model/inventory';
import { lookUp, parseTarget, targetNames, unknownTarget } from '../model/names';
import { groupBy, uniqueBy } from '../util/collections';
import { quote } from '../util/text';
import type { VolumeInfo } from './entries';

export interface Location {
  name: string;
  volumes: VolumeInfo[];
  /** False for a volume that is yet to be made. */
  exists: boolean;
  /** All the names of a container or service. */
  sourceNames: string[];
}

/** Resolves a volume's name or `volume/NAME` to that volume, and a TARGET to all of its volumes. */
export async function findLocation({ engine }: Context, text: string): Promise<Location> {
  const name = text.replace(/^volume\//, '');
  const target = name === text ? parseTarget(text) : undefined;
  const mayBeVolume = !target || target.type === 'any';
  const [users, volume] = await Promise.all([
    listUserContainers(engine),
    mayBeVolume ? findVolume(engine, name) : undefined,
  ]);
  const match = target && lookUp(users, target, { shortIds: !mayBeVolume });
  if (match && volume) {
    throw new PortsideError(
      `${quote(text)} is ambiguous`,
      `Name one of volume/${name}, ${match.reference}.`,
    );
  }
  if (!match) {
    if (!mayBeVolume) throw unknownTarget(users, target);
    if (!/^[A-Za-z0-9][\w.-]+$/.test(name)) {
      throw new PortsideError(`${quote(name)} is not a valid volume name`);
    }
    return { name, volumes: [{ name, path: null }], exists: volume !== undefined, sourceNames: [] };
  }
  const mounted = uniqueBy(
    match.containers.flatMap(({ volumes }) => volumes),
    (mount) => mount.name,
  );
  if (mounted.length === 0) {
    throw new PortsideError(
      `${text} has no volumes`,
      'Bind mounts are folders of the host; copy them with tar.',
    );
  }
  if (groupBy(mounted, ({ path }) => path).size < mounted.length) {
    throw new PortsideError(
      `the replicas of ${text} have volumes of their own`,
      `Name one, such as ${match.containers[0]?.name ?? ''}.`,
    );
  }
  const volumes = mounted
    .map((mount) => ({ name: mount.name, path: mount.path }))
    .sort((a, b) => (a.path < b.path ? -1 : 1));
  return { name: text, volumes, exists: true, sourceNames: targetNames(match.containers) };
}

export async function findSource(context: Context, text: string): Promise<Location> {
  const location = await findLocation(context, text);
  if (location.exists) return location;
  throw new PortsideError(
    `there is no volume, container or service named ${quote(location.name)}`,
    'List volumes with `docker volume ls`.',
  );
}

/**
 * Returns the Compose project of the command's folder. If the project cannot be read, the error suggests
 * `remedy`.
 */
export type FindProject = (remedy: string) => Promise<ComposeFile | undefined>;

/**
 * Throws if the name of a new volume is that of an absent container or service, or is Compose's short name
 * for a volume. Nothing would mount a volume of that name.
 */
export async function refuseStray(
  text: string,
  sourceNames: string[],
  findProject?: FindProject,
): Promise<void> {
  if (text.startsWith('volume/')) return;
  const asVolume = `To make a volume of that name, write volume/${text}.`;
  const project = await findProject?.(asVolume);
  const realName = project?.volumes.get(text) ?? text;
  if (project?.services.includes(text) || sourceNames.includes(text)) {
    throw new PortsideError(
      `the container or service ${text} does not exist now, so its volumes are not known`,
      `Create it, as with \`docker compose create ${text}\`, and try again. ${asVolume}`,
    );
  }
  if (realName !== text) {
    throw new PortsideError(
      `Compose calls the volume ${text} of this project ${realName}`,
      `Run \`docker compose create\`, and name ${realName}. ${asVolume}`,
    );
  }
}

import { PortsideError } from '../model/errors';
import { toTarText, TYPE } from '../model/tar-header';
import { some } from '../model/text';
import {
  isInStage,
  outside,
  partsOf,
  renamed,
  type Contents,
  type VolumeEntry,
  type VolumeInfo,
} from './entries';
import type { Location } from './location';

export interface Placement {
  /** The volumes that may be written. */
  volumes: VolumeInfo[];
  /** Whether each of them is sure to be. */
  isExact: boolean;
  /** The entry as it lands, with `volume` an index into the above; nothing for one to leave out. */
  place(entry: VolumeEntry): VolumeEntry | undefined;
}

/** A plain archive of a container's folders, as `tar cf FILE /data /logs` makes one. */
function byEntryPath(volumes: VolumeInfo[]): Placement {
  const mounts = volumes
    .map(({ path }, volume) => ({
      volume,
      prefix: `${partsOf(toTarText(`.${path ?? ''}`)).join('/')}/`,
    }))
    .sort((a, b) => b.prefix.length - a.prefix.length);
  const place = ({ header, body }: VolumeEntry): VolumeEntry | undefined => {
    const mount = mounts.find(({ prefix }) => `${header.name}/`.startsWith(prefix));
    const isAbove =
      header.type === TYPE.folder &&
      mounts.some(({ prefix }) => !header.name || prefix.startsWith(`${header.name}/`));
    if (!mount && isAbove) return undefined;
    const inside = (name: string): string => {
      if (mount && `${name}/`.startsWith(mount.prefix)) return name.slice(mount.prefix.length);
      const paths = some(volumes.map(({ path }) => path ?? ''));
      throw new PortsideError(
        outside(name).message,
        `The container mounts ${paths}. To fill one volume, name it instead.`,
      );
    };
    return { volume: mount?.volume ?? 0, header: renamed(header, inside), body };
  };
  return { volumes, isExact: false, place };
}

/** Decides which volume of the destination each part of the contents goes to. */
export function placeContents(
  { volumes: sources }: Contents,
  destination: Location,
  only?: string,
): Placement {
  const [sole, ...more] = destination.volumes;
  if (!sources && sole?.path) return byEntryPath(destination.volumes);
  const all = sources ?? [{ name: '', path: null }];
  const chosen = all.filter(({ name, path }) => !only || name === only || path === only);
  const held = some(all.map(({ name, path }) => path ?? name));
  if (chosen.length === 0)
    throw new PortsideError(`the source has no volume ${only ?? ''}`, `It has ${held}.`);

  const volumes = chosen.map(({ path }) => {
    const isOneToOne = chosen.length === 1 && more.length === 0 && !(path && sole?.path);
    const volume = isOneToOne
      ? sole
      : destination.volumes.find((candidate) => path && candidate.path === path);
    if (volume) return volume;
    if (!sole?.path)
      throw new PortsideError(
        `the source has several volumes: ${held}`,
        'Name a container, or pick one with --only.',
      );
    const mounts = some(
      destination.volumes.map((mounted) => `${mounted.name} at ${mounted.path ?? ''}`),
    );
    const fault = path ? `has no volume at ${path}` : 'has several volumes';
    throw new PortsideError(
      `${destination.name} ${fault}`,
      `Name the volume to fill. It has ${mounts}.`,
    );
  });
  const indexes = all.map((source) => chosen.indexOf(source));
  const place = (entry: VolumeEntry): VolumeEntry | undefined => {
    const volume = indexes[entry.volume] ?? -1;
    return volume < 0 ? undefined : { ...entry, volume };
  };
  return { volumes, isExact: true, place };
}

/** Refuses an entry that would be written through a symbolic link of the same archive. */
export function linkGuard(): (entry: VolumeEntry) => void {
  const links = new Set<string>();
  const check = (volume: number, name: string): void => {
    for (let at = name.indexOf('/'); at >= 0 && links.size > 0; at = name.indexOf('/', at + 1)) {
      if (links.has(`${volume}/${name.slice(0, at)}`)) throw outside(name);
    }
  };
  return ({ volume, header: { name, type, linkName } }) => {
    if ((!name && type !== TYPE.folder) || isInStage(name)) throw outside(name || '.');
    check(volume, name);
    if (type === TYPE.hardLink) check(volume, linkName);
    if (type === TYPE.symlink || (type === TYPE.hardLink && links.has(`${volume}/${linkName}`)))
      links.add(`${volume}/${name}`);
  };
}

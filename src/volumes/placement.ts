import { PortsideError } from '../model/errors';
import { toTarText, TYPE } from '../tar/header';
import { quote, formatList } from '../util/text';
import {
  isAppleDouble,
  isInStage,
  outsideVolumeError,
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
  /** Whether every one of these volumes will be written. */
  isExact: boolean;
  /**
   * Returns the entry as it is to be written, with `volume` as an index into `volumes`, or undefined to
   * skip the entry.
   */
  place(entry: VolumeEntry): VolumeEntry | undefined;
}

/**
 * Places each entry by the mount that its path is in, for a plain archive such as `tar cf FILE /data
 * /logs` makes.
 */
function byEntryPath(all: VolumeInfo[], volumes: VolumeInfo[]): Placement {
  const mounts = all
    .map((info) => ({
      volume: volumes.indexOf(info),
      prefix: `${partsOf(toTarText(`.${info.path ?? ''}`)).join('/')}/`,
    }))
    .sort((a, b) => b.prefix.length - a.prefix.length);
  const place = ({ header, body }: VolumeEntry): VolumeEntry | undefined => {
    const mount = mounts.find(({ prefix }) => `${header.name}/`.startsWith(prefix));
    const isAbove =
      header.type === TYPE.folder &&
      mounts.some(({ prefix }) => !header.name || prefix.startsWith(`${header.name}/`));
    const isSkipped = mount ? mount.volume < 0 : isAbove || isAppleDouble(header.name);
    if (isSkipped) return undefined;
    const inside = (name: string): string => {
      if (mount && `${name}/`.startsWith(mount.prefix)) return name.slice(mount.prefix.length);
      const paths = formatList(all.map(({ path }) => path ?? ''));
      throw new PortsideError(
        outsideVolumeError(name).message,
        `The container mounts ${paths}. To fill one volume, name it instead.`,
      );
    };
    return { volume: mount?.volume ?? 0, header: renamed(header, inside), body };
  };
  return { volumes, isExact: false, place };
}

/** Returns the volumes that `--only` selects by name or path, or all of them without that flag. */
export function chooseVolumes(
  all: VolumeInfo[],
  only: string | undefined,
  owner: string,
): VolumeInfo[] {
  if (only === undefined) return all;
  const chosen = all.filter(
    ({ name, path }) => name === only || path === only.replace(/(?<!\/)\/+$/, ''),
  );
  if (chosen.length > 0) return chosen;
  const held = formatList(all.map(({ name, path }) => (path ? `${name} at ${path}` : name)));
  throw new PortsideError(`${owner} has no volume ${quote(only)}`, `It has ${held}.`);
}

/** Decides which volume of the destination each part of the contents goes to. */
export function placeContents(
  { volumes: sources }: Contents,
  destination: Location,
  only?: string,
): Placement {
  const [sole, ...more] = destination.volumes;
  if (!sources) {
    // A plain archive names no volumes, so `--only` selects among the destination's volumes.
    const volumes = chooseVolumes(destination.volumes, only, destination.name);
    if (sole?.path) return byEntryPath(destination.volumes, volumes);
    return { volumes, isExact: true, place: (entry) => entry };
  }
  const chosen = chooseVolumes(sources, only, 'the source');
  const held = formatList(sources.map(({ name, path }) => path ?? name));

  const volumes = chosen.map(({ path }) => {
    const isOneToOne = chosen.length === 1 && more.length === 0 && !(path && sole?.path);
    const volume = isOneToOne
      ? sole
      : destination.volumes.find((candidate) => path && candidate.path === path);
    if (volume) return volume;
    if (!sole?.path) {
      throw new PortsideError(
        `the source has several volumes: ${held}`,
        'Name a container, or pick one with --only.',
      );
    }
    const mounts = formatList(
      destination.volumes.map((mounted) => `${mounted.name} at ${mounted.path ?? ''}`),
    );
    const fault = path ? `has no volume at ${path}` : 'has several volumes';
    throw new PortsideError(
      `${destination.name} ${fault}`,
      `Name the volume to fill. It has ${mounts}.`,
    );
  });
  const indexes = sources.map((source) => chosen.indexOf(source));
  const place = (entry: VolumeEntry): VolumeEntry | undefined => {
    const volume = indexes[entry.volume] ?? -1;
    return volume < 0 ? undefined : { ...entry, volume };
  };
  return { volumes, isExact: true, place };
}

/**
 * Returns a check that throws for an entry which would be written through a symbolic link of the same
 * archive, into the stage, or in place of the volume's root.
 */
export function linkGuard(): (entry: VolumeEntry) => void {
  const links = new Set<string>();
  const check = (volume: number, name: string): void => {
    for (let at = name.indexOf('/'); at >= 0 && links.size > 0; at = name.indexOf('/', at + 1)) {
      if (links.has(`${volume}/${name.slice(0, at)}`)) throw outsideVolumeError(name);
    }
  };
  return ({ volume, header: { name, type, linkName } }) => {
    if ((!name && type !== TYPE.folder) || isInStage(name)) throw outsideVolumeError(name || '.');
    check(volume, name);
    if (type === TYPE.hardLink) check(volume, linkName);
    if (type === TYPE.symlink || (type === TYPE.hardLink && links.has(`${volume}/${linkName}`))) {
      links.add(`${volume}/${name}`);
    }
  };
}

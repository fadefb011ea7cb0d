import { PortsideError } from '../model/errors';
import {
  encodeHeader,
  END_OF_TAR,
  fromTarText,
  paddingFor,
  TYPE,
  type TarHeader,
} from '../tar/header';
import type { TarEntry } from '../tar/reader';
import { quote } from '../util/text';

/** The folder inside a volume where new data waits until all of it is there. */
export const STAGE = '.portside-restore';

/** Large enough to need few calls, and small enough for the processor's cache. */
export const CHUNK_SIZE = 256 * 1024;

export interface VolumeInfo {
  name: string;
  /** Where the container mounts the volume. Null if the volume was named directly. */
  path: string | null;
}

/** An entry whose names are relative to its volume's root, which is itself named ''. */
export interface VolumeEntry extends TarEntry {
  volume: number;
}

/** Data on its way from a volume or a backup. `volumes` is null for a plain archive. */
export interface Contents {
  volumes: VolumeInfo[] | null;
  /** All the names of the container or service that the data came from. */
  sourceNames: string[];
  entries: AsyncIterable<VolumeEntry>;
}

export function outsideVolumeError(name: string): PortsideError {
  return new PortsideError(
    `the entry ${quote(fromTarText(name))} would land outside the volume`,
    'Nothing was changed.',
  );
}

export function interruptedSwapError(volume: VolumeInfo | undefined): PortsideError {
  return new PortsideError(
    `a restore of ${volume?.name ?? ''} was cut off while it swapped the data`,
    `Some or all of the old data is in ${STAGE}/old inside the volume. Move it back or remove it.`,
  );
}

/** Splits a path into its parts. Throws for a path that is absolute, or contains `..` or a NUL. */
export function partsOf(name: string): string[] {
  const parts = name.split('/').filter((part) => part !== '' && part !== '.');
  if (name.startsWith('/') || name.includes('\0') || parts.includes('..')) {
    throw outsideVolumeError(name);
  }
  return parts;
}

/** Changes an entry's name, and with it the name that a hard link refers to. */
export function renamed(header: TarHeader, rename: (name: string) => string): TarHeader {
  const linkName = header.type === TYPE.hardLink ? rename(header.linkName) : header.linkName;
  return { ...header, name: rename(header.name), linkName };
}

export function dropParts(amount: number): (name: string) => string {
  return (name) => partsOf(name).slice(amount).join('/');
}

export function isInStage(name: string): boolean {
  return name === STAGE || name.startsWith(`${STAGE}/`);
}

/** Yields entries as tar, without the end marker. Small pieces are joined, since each chunk costs a call. */
export async function* packEntries(
  entries: AsyncIterable<VolumeEntry>,
  folderOf: (volume: number) => string,
  onBytes?: (amount: number) => void,
): AsyncGenerator<Buffer> {
  let pieces: Buffer[] = [];
  let size = 0;
  const add = (piece: Buffer): number => {
    pieces.push(piece);
    return (size += piece.length);
  };
  const take = (): Buffer => {
    const chunk = Buffer.concat(pieces);
    onBytes?.(size);
    pieces = [];
    size = 0;
    return chunk;
  };
  for await (const { volume, header, body } of entries) {
    const placed = renamed(header, (name) => `${folderOf(volume)}/${name}`);
    if (header.type === TYPE.folder && header.name) placed.name += '/';
    if (add(encodeHeader(placed)) >= CHUNK_SIZE) yield take();
    for await (const piece of body) if (add(piece) >= CHUNK_SIZE) yield take();
    add(END_OF_TAR.subarray(0, paddingFor(header.size)));
  }
  yield take();
}

/** Whether this is a `._` file, in which macOS keeps the attributes of the file beside it. */
export function isAppleDouble(name: string): boolean {
  return /(^|\/)\._[^/]*$/.test(name);
}

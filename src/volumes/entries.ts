import { CHUNK_SIZE, type Chunks } from '../model/chunks';
import { PortsideError } from '../model/errors';
import {
  encodeHeader,
  END_OF_TAR,
  fromTarText,
  paddingFor,
  TYPE,
  type TarHeader,
} from '../model/tar-header';
import { quote } from '../model/text';
import type { TarEntry } from './tar-reader';

/** The folder inside a volume where new data waits until all of it is there. */
export const STAGE = '.portside-restore';

export interface VolumeInfo {
  name: string;
  /** Where its container mounts it; null when the volume was named directly. */
  path: string | null;
}

/** An entry whose names are relative to its volume's root, which is itself named ''. */
export interface VolumeEntry extends TarEntry {
  volume: number;
}

/** Data on its way from a volume or a backup. `volumes` is null for a plain archive. */
export interface Contents {
  volumes: VolumeInfo[] | null;
  /** The container or service that it came from, by all of its names. */
  sourceNames: string[];
  entries: AsyncIterable<VolumeEntry>;
}

export function outside(name: string): PortsideError {
  return new PortsideError(
    `the entry ${quote(fromTarText(name))} would land outside the volume`,
    'Nothing was changed.',
  );
}

export function cutSwap(volume: VolumeInfo | undefined): PortsideError {
  return new PortsideError(
    `a restore of ${volume?.name ?? ''} was cut off while it swapped the data`,
    `Some or all of the old data is in ${STAGE}/old inside the volume. Move it back or remove it.`,
  );
}

/** The parts of a path, which must stay below where it starts. */
export function partsOf(name: string): string[] {
  const parts = name.split('/').filter((part) => part !== '' && part !== '.');
  if (name.startsWith('/') || name.includes('\0') || parts.includes('..')) throw outside(name);
  return parts;
}

/** Changes an entry's name, and with it the name that a hard link refers to. */
export function renamed(header: TarHeader, rename: (name: string) => string): TarHeader {
  const linkName = header.type === TYPE.hardLink ? rename(header.linkName) : header.linkName;
  return { ...header, name: rename(header.name), linkName };
}

/** Has an empty, . or .. part, or a NUL. Few names do, and the others need no splitting. */
const NEEDS_TIDYING = /(^|\/)\.{0,2}(\/|$)|\0/;

export function dropParts(amount: number): (name: string) => string {
  return (name) => {
    if (NEEDS_TIDYING.test(name)) return partsOf(name).slice(amount).join('/');
    let start = 0;
    for (let left = amount; left > 0; left--) start = name.indexOf('/', start) + 1 || name.length;
    return name.slice(start);
  };
}

export function isInStage(name: string): boolean {
  return name === STAGE || name.startsWith(`${STAGE}/`);
}

/** Writes entries as tar, without the end marker, in full chunks: small ones cost a call each. */
export async function* packEntries(
  entries: AsyncIterable<VolumeEntry>,
  folderOf: (volume: number) => string,
): Chunks {
  const chunk = Buffer.allocUnsafeSlow(CHUNK_SIZE);
  let filled = 0;
  function* add(piece: Buffer): Generator<Buffer> {
    for (let at = 0; at < piece.length;) {
      const amount = piece.copy(chunk, filled, at);
      at += amount;
      filled = (filled + amount) % CHUNK_SIZE;
      if (filled === 0) yield chunk;
    }
  }
  for await (const { volume, header, body } of entries) {
    const placed = renamed(header, (name) => `${folderOf(volume)}/${name}`);
    if (header.type === TYPE.folder && header.name) placed.name += '/';
    // Here yield* would wait a turn even when there is nothing to yield.
    for (const full of add(encodeHeader(placed))) yield full;
    for await (const piece of body) for (const full of add(piece)) yield full;
    for (const full of add(END_OF_TAR.subarray(0, paddingFor(header.size)))) yield full;
  }
  yield chunk.subarray(0, filled);
}

/** macOS keeps a file's attributes in a `._` file beside it. */
export function isAppleDouble(name: string): boolean {
  return /(^|\/)\._[^/]*$/.test(name);
}

import { createHash } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import * as z from 'zod';
import { PortsideError } from '../model/errors';
import { BLOCK, END_OF_TAR, fromTarText, packEntry, TYPE } from '../tar/header';
import { damaged, TarReader, type TarEntry } from '../tar/reader';
import { uncompressed } from './decompress';
import {
  dropParts,
  isAppleDouble,
  packEntries,
  partsOf,
  renamed,
  type Contents,
  type VolumeEntry,
  type VolumeInfo,
} from './entries';

// A backup is a tar file: the manifest, then volumes/NAME/..., then the SHA-256 of all before it.
const FORMAT = 1;
const MANIFEST = 'portside-backup.json';
const CHECKSUM = 'portside-backup.sha256';

const manifestSchema = z.object({
  format: z.number(),
  volumes: z.array(z.object({ name: z.string(), path: z.string().nullable() })),
  sourceNames: z.array(z.string()).default([]),
});

export async function* writeBackup(
  source: Contents & { volumes: VolumeInfo[] },
  onBytes?: (amount: number) => void,
): AsyncGenerator<Buffer> {
  const { volumes, sourceNames, entries } = source;
  const manifest = { format: FORMAT, created: new Date().toISOString(), volumes, sourceNames };
  const start = packEntry(MANIFEST, `${JSON.stringify(manifest, null, 2)}\n`);
  const hash = createHash('sha256').update(start);
  let size = start.length;
  yield start;
  const folderOf = (index: number): string => `volumes/${volumes[index]?.name ?? ''}`;
  for await (const chunk of packEntries(entries, folderOf, onBytes)) {
    hash.update(chunk);
    size += chunk.length;
    yield chunk;
  }
  yield Buffer.concat([packEntry(CHECKSUM, `${hash.digest('hex')} ${size}\n`), END_OF_TAR]);
}

async function smallText({ header, body }: TarEntry): Promise<string> {
  if (header.size > 1024 * 1024) throw damaged(`is corrupt: ${header.name} is too large`);
  return (await buffer(body)).toString();
}

function parseManifest(text: string): z.output<typeof manifestSchema> {
  let manifest: unknown;
  try {
    manifest = JSON.parse(text);
  } catch {
    throw damaged('is corrupt: its manifest is not JSON');
  }
  const { format = FORMAT } = manifestSchema.pick({ format: true }).safeParse(manifest).data ?? {};
  if (format > FORMAT) {
    throw new PortsideError(
      `the backup is in format ${format}, from a newer Portside`,
      'Upgrade Portside.',
    );
  }
  const { data } = manifestSchema.safeParse(manifest);
  if (!data) throw damaged('is corrupt: its manifest lists no volumes');
  return data;
}

class Checksum {
  /** The checksum of everything before the last block that looked like the checksum's header. */
  sum?: string;
  private readonly hash = createHash('sha256');

  add(bytes: Buffer): void {
    if (bytes.length === BLOCK && bytes.toString('latin1', 0, CHECKSUM.length) === CHECKSUM) {
      this.sum = this.hash.copy().digest('hex');
    }
    this.hash.update(bytes);
  }
}

async function* backupEntries(
  reader: TarReader,
  volumes: VolumeInfo[],
  checksum: Checksum,
): AsyncGenerator<VolumeEntry> {
  for (;;) {
    const entry = await reader.next();
    if (!entry) throw damaged('is cut short: its checksum is missing');
    if (entry.header.name === CHECKSUM) {
      const { sum } = checksum;
      if ((await smallText(entry)).split(' ')[0] !== sum || (await reader.next())) {
        throw damaged('is corrupt: its checksum does not match');
      }
      return;
    }
    const [top, name] = entry.header.name.split('/', 2);
    const volume = top === 'volumes' ? volumes.findIndex((info) => info.name === name) : -1;
    if (volume < 0) throw damaged('is corrupt: it holds an entry of no volume in its manifest');
    yield { volume, header: renamed(entry.header, dropParts(2)), body: entry.body };
  }
}

export interface ReadOptions {
  strip?: number;
  warn?(text: string): void;
  /** Refuse, rather than warn, where files are known to be left out. */
  mustBeWhole?: boolean;
}

/**
 * Returns a function to call for each file that is left out. The function warns once, or throws with
 * `mustBeWhole`.
 */
function omissions(options: ReadOptions): (text: string, remedy: string) => void {
  let hasWarned = false;
  return (text, remedy) => {
    if (options.mustBeWhole) throw new PortsideError(`${text}, so --replace could lose it`, remedy);
    if (!hasWarned) options.warn?.(text);
    hasWarned = true;
  };
}

async function* plainEntries(
  reader: TarReader,
  first: TarEntry | undefined,
  options: ReadOptions,
): AsyncGenerator<VolumeEntry> {
  const { strip = 0 } = options;
  const omit = omissions(options);
  // As in tar, `--strip` counts a leading ./ as a part of the path.
  const depthOf = (name: string): number =>
    strip > 0 && /^\.(\/|$)/.test(name) ? strip - 1 : strip;
  for (let entry = first; entry; entry = await reader.next()) {
    const { name, type } = entry.header;
    const spare = partsOf(name).length - depthOf(name);
    if (spare >= (type === TYPE.folder ? 0 : 1)) {
      const header = renamed(entry.header, (path) => dropParts(depthOf(path))(path));
      // GNU tar stores a file that it is given twice as a hard link to itself.
      const isRepeat = type === TYPE.hardLink && header.linkName === header.name;
      if (!isRepeat) yield { volume: 0, header, body: entry.body };
    } else if (type !== TYPE.folder && !isAppleDouble(name)) {
      omit(`--strip ${strip} leaves nothing of the file ${fromTarText(name)}`, 'Strip less.');
    }
  }
}

/** Opens a backup or a plain archive. Iterating over its entries throws if the archive turns out to be damaged. */
export async function readArchive(
  source: AsyncIterable<Buffer>,
  options: ReadOptions = {},
): Promise<Contents> {
  const checksum = new Checksum();
  let isBackup = true;
  const reader = new TarReader(uncompressed(source), (bytes) => isBackup && checksum.add(bytes));
  const omit = omissions(options);
  reader.warnings = {
    noEndMarker: () => options.warn?.('the archive has no end marker, so it may be cut short'),
    unchangedFile: (name) =>
      omit(`the archive is incremental, and lacks ${name}`, 'Restore a full archive.'),
  };
  const first = await reader.next();
  isBackup = first?.header.name === MANIFEST;
  if (!first || !isBackup) {
    return { volumes: null, sourceNames: [], entries: plainEntries(reader, first, options) };
  }
  reader.warnings = undefined;
  if (options.strip !== undefined) {
    throw new PortsideError(
      '--strip is for plain archives, and this is a Portside backup',
      'Leave it out.',
    );
  }
  const { volumes, sourceNames } = parseManifest(await smallText(first));
  return { volumes, sourceNames, entries: backupEntries(reader, volumes, checksum) };
}

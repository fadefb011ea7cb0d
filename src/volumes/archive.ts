import { createHash } from 'node:crypto';
import { pipeline, Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { createGunzip } from 'node:zlib';
import * as z from 'zod';
import { CHUNK_SIZE, copied, type Chunks } from '../model/chunks';
import { codeOf, messageOf, PortsideError } from '../model/errors';
import { BLOCK, END_OF_TAR, packEntry, TYPE } from '../model/tar-header';
import {
  dropParts,
  packEntries,
  partsOf,
  renamed,
  type Contents,
  type VolumeEntry,
  type VolumeInfo,
} from './entries';
import { damaged, TarReader, type TarEntry } from './tar-reader';

// A backup is a tar file: the manifest, then volumes/NAME/..., then the SHA-256 of all before it.
const FORMAT = 1;
const MANIFEST = 'portside-backup.json';
const CHECKSUM = 'portside-backup.sha256';

const manifestSchema = z.object({
  format: z.number(),
  volumes: z.array(z.object({ name: z.string(), path: z.string().nullable() })),
});

export async function* writeBackup(volumes: VolumeInfo[], entries: Contents['entries']): Chunks {
  const manifest = { format: FORMAT, created: new Date().toISOString(), volumes };
  const start = packEntry(MANIFEST, `${JSON.stringify(manifest, null, 2)}\n`);
  const hash = createHash('sha256').update(start);
  let size = start.length;
  yield start;
  const folderOf = (index: number): string => `volumes/${volumes[index]?.name ?? ''}`;
  for await (const chunk of packEntries(entries, folderOf)) {
    hash.update(chunk);
    size += chunk.length;
    yield chunk;
  }
  yield Buffer.concat([packEntry(CHECKSUM, `${hash.digest('hex')} ${size}\n`), END_OF_TAR]);
}

/** Goes by the content, since standard input has no name. */
async function* uncompressed(source: Chunks): Chunks {
  const chunks = source[Symbol.asyncIterator]();
  let head: Buffer = Buffer.alloc(0);
  for (let next; head.length < 2 && !(next = await chunks.next()).done;)
    head = Buffer.concat([head, next.value]);
  const whole = (async function* (): AsyncGenerator<Buffer> {
    yield head;
    yield* { [Symbol.asyncIterator]: () => chunks };
  })();
  if (head[0] !== 0x1f || head[1] !== 0x8b) {
    yield* whole;
    return;
  }
  try {
    yield* pipeline(
      Readable.from(copied(whole)),
      createGunzip({ chunkSize: CHUNK_SIZE }),
      () => undefined,
    ) as AsyncIterable<Buffer>;
  } catch (error) {
    if (!codeOf(error)?.startsWith('Z_')) throw error;
    throw damaged(
      codeOf(error) === 'Z_BUF_ERROR' ? 'is cut short' : `is corrupt: ${messageOf(error)}`,
    );
  }
}

async function smallText({ header, body }: TarEntry): Promise<string> {
  if (header.size > 1024 * 1024) throw damaged(`is corrupt: ${header.name} is too large`);
  return (await buffer(copied(body))).toString();
}

function parseManifest(text: string): VolumeInfo[] {
  let manifest: unknown;
  try {
    manifest = JSON.parse(text);
  } catch {
    throw damaged('is corrupt: its manifest is not JSON');
  }
  const { format = FORMAT } = manifestSchema.pick({ format: true }).safeParse(manifest).data ?? {};
  if (format > FORMAT)
    throw new PortsideError(
      `the backup is in format ${format}, from a newer Portside`,
      'Upgrade Portside.',
    );
  const { data } = manifestSchema.safeParse(manifest);
  if (!data) throw damaged('is corrupt: its manifest lists no volumes');
  return data.volumes;
}

class Checksum {
  /** Of all before the last block that looked like the checksum's header. */
  sum?: string;
  private readonly hash = createHash('sha256');

  add(bytes: Buffer): void {
    if (bytes.length === BLOCK && bytes.toString('latin1', 0, CHECKSUM.length) === CHECKSUM)
      this.sum = this.hash.copy().digest('hex');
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
      if ((await smallText(entry)).split(' ')[0] !== sum || (await reader.next()))
        throw damaged('is corrupt: its checksum does not match');
      return;
    }
    const [top, name] = entry.header.name.split('/', 2);
    const volume = top === 'volumes' ? volumes.findIndex((info) => info.name === name) : -1;
    if (volume < 0) throw damaged('is corrupt: it holds an entry of no volume in its manifest');
    yield { volume, header: renamed(entry.header, dropParts(2)), body: entry.body };
  }
}

async function* plainEntries(
  reader: TarReader,
  first: TarEntry | undefined,
  strip: number,
): AsyncGenerator<VolumeEntry> {
  // As in tar, a leading ./ counts as a part.
  const depthOf = (name: string): number =>
    strip > 0 && /^\.(\/|$)/.test(name) ? strip - 1 : strip;
  for (let entry = first; entry; entry = await reader.next()) {
    const { name, type } = entry.header;
    const spare = partsOf(name).length - depthOf(name);
    if (spare < 1 && type !== TYPE.folder)
      throw new PortsideError(`--strip ${strip} leaves nothing of the file ${name}`, 'Strip less.');
    if (spare >= 0)
      yield {
        volume: 0,
        header: renamed(entry.header, (path) => dropParts(depthOf(path))(path)),
        body: entry.body,
      };
  }
}

/** Opens a backup or a plain archive. Its entries end in an error unless all of it is sound. */
export async function readArchive(source: Chunks, strip?: number): Promise<Contents> {
  const checksum = new Checksum();
  let isBackup = true;
  const reader = new TarReader(uncompressed(source), (bytes) => isBackup && checksum.add(bytes));
  const first = await reader.next();
  isBackup = first?.header.name === MANIFEST;
  if (!first || !isBackup)
    return { volumes: null, entries: plainEntries(reader, first, strip ?? 0) };
  if (strip !== undefined)
    throw new PortsideError(
      '--strip is for plain archives, and this is a Portside backup',
      'Leave it out.',
    );
  const volumes = parseManifest(await smallText(first));
  return { volumes, entries: backupEntries(reader, volumes, checksum) };
}

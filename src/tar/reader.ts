import { PortsideError } from '../model/errors';
import {
  BLOCK,
  decodeHeader,
  decodePax,
  fromTarText,
  paddingFor,
  TYPE,
  type TarHeader,
} from './header';
import { filledIn, isSound, mapInHeader, mapInPax, type Sparse } from './sparse';

const MAX_METADATA = 16 * 1024 * 1024;
/** Regular, contiguous and sparse files, links, devices, pipes, and folders with or without a list. */
const KNOWN_TYPES = /^[0-7SD]$/;
/** The pax records to keep: times, owners and Linux's extended attributes. The engine fails on those of macOS. */
const KEPT_RECORDS = /^([amc]time|[ug]id|SCHILY\.xattr\.(user|security|trusted|system)\..+)$/s;

/** Called for an archive that tar would accept, though something may be missing from it. */
export interface WarningHandlers {
  noEndMarker(): void;
  /** An incremental archive lists a file that an earlier one holds. */
  unchangedFile(name: string): void;
}

export interface TarEntry {
  header: TarHeader;
  /** The entry's content. Whatever is unread when the next entry is asked for is skipped. */
  body: AsyncIterable<Buffer>;
}

export function damaged(cause: string): PortsideError {
  return new PortsideError(`the archive ${cause}`, 'Nothing was changed.');
}

function extended(header: TarHeader, records: Record<string, string>): TarHeader {
  const { path = header.name, linkpath = header.linkName, size = header.size, mtime } = records;
  return {
    ...header,
    name: records['GNU.sparse.name'] ?? path,
    linkName: linkpath,
    size: Number(size),
    mtime: Number(mtime) < 0 ? Math.floor(Number(mtime)) : header.mtime,
    extra: Object.fromEntries(Object.entries(records).filter(([key]) => KEPT_RECORDS.test(key))),
  };
}

/**
 * Throws for an entry that cannot be restored. Returns the header with one type for all files, and one for
 * all folders.
 */
function checked(header: TarHeader): TarHeader {
  const { name, type, size } = header;
  if (!KNOWN_TYPES.test(type)) {
    throw damaged(
      `holds ${fromTarText(name)} in a form that Portside does not read, such as tar -M`,
    );
  }
  if (!Number.isSafeInteger(size) || size < 0) throw damaged('is corrupt: a size cannot be read');
  const isFile = '07S'.includes(type);
  if (type === 'D' || (isFile && name.endsWith('/'))) {
    return { ...header, type: TYPE.folder, size: 0 };
  }
  return isFile ? { ...header, type: TYPE.file } : { ...header, size: 0 };
}

/**
 * Reads a tar stream. Without warning handlers, a stream that stops before its end marker is an
 * error.
 */
export class TarReader {
  warnings?: WarningHandlers;
  private chunk: Buffer = Buffer.alloc(0);
  private at = 0;
  private unread = 0;
  private padding = 0;
  private isFirst = true;
  private readonly chunks: AsyncIterator<Buffer>;

  /** `onBytes` sees every byte that is consumed, in order, and each header in one piece. */
  constructor(
    source: AsyncIterable<Buffer>,
    private readonly onBytes?: (bytes: Buffer) => void,
  ) {
    this.chunks = source[Symbol.asyncIterator]();
  }

  private async hasMore(): Promise<boolean> {
    while (this.at === this.chunk.length) {
      const next = await this.chunks.next();
      if (next.done) return false;
      this.chunk = next.value;
      this.at = 0;
    }
    return true;
  }

  private async refill(): Promise<void> {
    if (!(await this.hasMore())) {
      throw damaged(this.isFirst ? 'is empty, or is not a tar file' : 'is cut short');
    }
  }

  /** Takes up to `maxBytes` from the current chunk. This is synchronous, since most calls find enough there. */
  private take(maxBytes: number): Buffer {
    const bytes = this.chunk.subarray(this.at, this.at + maxBytes);
    this.at += bytes.length;
    return bytes;
  }

  private async takeExactly(size: number): Promise<Buffer> {
    let bytes = this.take(size);
    while (bytes.length < size) {
      await this.refill();
      bytes = Buffer.concat([bytes, this.take(size - bytes.length)]);
    }
    this.onBytes?.(bytes);
    return bytes;
  }

  private async *body(size: number = this.unread): AsyncGenerator<Buffer> {
    for (const end = this.unread - size; this.unread > end;) {
      if (this.at === this.chunk.length) await this.refill();
      const bytes = this.take(this.unread - end);
      this.unread -= bytes.length;
      this.onBytes?.(bytes);
      yield bytes;
    }
  }

  /**
   * Reads to the end of the stream, so that gzip checks its sum, and a zeroed block does not pass for the
   * end marker.
   */
  private async expectOnlyZeros(): Promise<void> {
    for (let bytes = this.take(this.chunk.length); ;) {
      if (bytes.some(Boolean)) throw damaged('is corrupt: data follows its end marker');
      const next = await this.chunks.next();
      if (next.done) return;
      bytes = next.value;
    }
  }

  private async readMetadata({ type, size }: TarHeader): Promise<Record<string, string>> {
    const body =
      size >= 0 && size <= MAX_METADATA
        ? (await this.takeExactly(size + paddingFor(size))).subarray(0, size)
        : undefined;
    const key = { L: 'path', K: 'linkpath', D: 'GNU.dumpdir', V: 'label' }[type];
    const records =
      body &&
      (key ? { [key]: body.toString('latin1').replace(/(?<!\0)\0+$/, '') } : decodePax(body));
    if (!records) throw damaged('is corrupt: an extended header cannot be read');
    return type === 'g' ? {} : records;
  }

  private async readSparse(
    { type }: TarHeader,
    block: Buffer,
    records: Record<string, string>,
  ): Promise<Sparse | undefined> {
    if (type === 'S') return mapInHeader(block, (size) => this.takeExactly(size));
    if (!('GNU.sparse.size' in records || 'GNU.sparse.major' in records)) return undefined;
    return mapInPax(records, (size) => {
      this.unread -= size;
      return this.takeExactly(size);
    });
  }

  private async entry(
    raw: TarHeader,
    block: Buffer,
    records: Record<string, string>,
  ): Promise<TarEntry> {
    const stored = extended(raw, records);
    const header = checked(stored);
    const { 'GNU.dumpdir': list } = raw.type === 'D' ? await this.readMetadata(stored) : records;
    const unchanged = list?.split('\0').find((item) => item.startsWith('N'));
    if (unchanged) this.warnings?.unchangedFile(fromTarText(header.name + unchanged.slice(1)));

    this.unread = header.size;
    this.padding = paddingFor(header.size);
    const sparse = await this.readSparse(raw, block, records);
    if (!sparse) return { header, body: this.body() };
    if (!isSound(sparse, this.unread)) throw damaged('is corrupt: a sparse file has a bad map');
    const body = filledIn(sparse, (size) => this.body(size));
    return { header: { ...header, size: sparse.size }, body };
  }

  async next(): Promise<TarEntry | undefined> {
    while (this.unread > 0) await this.body().next();
    if (this.padding > 0) await this.takeExactly(this.padding);
    this.padding = 0;
    if (this.warnings && !this.isFirst && !(await this.hasMore())) {
      this.warnings.noEndMarker();
      return undefined;
    }
    for (let records: Record<string, string> = {}; ;) {
      const block = await this.takeExactly(BLOCK);
      if (!block.some(Boolean)) return this.expectOnlyZeros().then(() => undefined);
      const raw = decodeHeader(block);
      if (!raw) {
        throw damaged(
          this.isFirst ? 'is not a tar file' : 'is corrupt: a header fails its checksum',
        );
      }
      this.isFirst = false;
      if (!'xgLKV'.includes(raw.type)) return this.entry(raw, block, records);
      records = { ...records, ...(await this.readMetadata(raw)) };
    }
  }
}

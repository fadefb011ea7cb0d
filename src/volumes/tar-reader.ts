import type { Chunks } from '../model/chunks';
import { PortsideError } from '../model/errors';
import {
  BLOCK,
  decodeHeader,
  decodePax,
  fromTarText,
  paddingFor,
  TYPE,
  type TarHeader,
} from '../model/tar-header';

const MAX_METADATA = 1024 * 1024;
/** Regular and contiguous files, links, devices, folders and pipes. */
const KNOWN_TYPES = /^[0-7]$/;

export interface TarEntry {
  header: TarHeader;
  /** Read it before asking for the next entry; what is left is skipped. */
  body: Chunks;
}

export function damaged(cause: string): PortsideError {
  return new PortsideError(`the archive ${cause}`, 'Nothing was changed.');
}

function extended(header: TarHeader, records: Record<string, string>): TarHeader {
  const { path = header.name, linkpath = header.linkName, size = header.size, ...extra } = records;
  return { ...header, name: path, linkName: linkpath, size: Number(size), extra };
}

/** Refuses what cannot be restored, and gives each kind of entry one spelling. */
function checked(header: TarHeader): TarHeader {
  const { name, type, size, extra } = header;
  if (!KNOWN_TYPES.test(type) || Object.keys(extra).some((key) => key.startsWith('GNU.sparse'))) {
    throw damaged(
      `holds ${fromTarText(name)} in a form that Portside does not read, such as tar --sparse`,
    );
  }
  if ((type !== TYPE.file && type !== '7') || name.endsWith('/'))
    return { ...header, type: type === TYPE.file ? TYPE.folder : type, size: 0 };
  if (!Number.isSafeInteger(size) || size < 0) throw damaged('is corrupt: a size cannot be read');
  return type === TYPE.file ? header : { ...header, type: TYPE.file };
}

/** Reads a tar stream strictly: one that stops before its end marker is an error. */
export class TarReader {
  private chunk: Buffer = Buffer.alloc(0);
  private at = 0;
  private unread = 0;
  private padding = 0;
  private isFirst = true;
  private readonly chunks: AsyncIterator<Buffer>;

  /** `onBytes` sees every byte that is consumed, in order, and each header in one piece. */
  constructor(
    source: Chunks,
    private readonly onBytes?: (bytes: Buffer) => void,
  ) {
    this.chunks = source[Symbol.asyncIterator]();
  }

  private async refill(): Promise<void> {
    while (this.at === this.chunk.length) {
      const next = await this.chunks.next();
      if (next.done)
        throw damaged(this.isFirst ? 'is empty, or is not a tar file' : 'is cut short');
      [this.chunk, this.at] = [next.value, 0];
    }
  }

  /** Takes from the chunk in hand. Most calls find enough there, and need not wait. */
  private take(most: number): Buffer {
    const bytes = this.chunk.subarray(this.at, this.at + most);
    this.at += bytes.length;
    return bytes;
  }

  /** The result is on loan, like a chunk. */
  private async takeExactly(size: number): Promise<Buffer> {
    let bytes = this.take(size);
    while (bytes.length < size) {
      const kept = Buffer.from(bytes);
      await this.refill();
      bytes = Buffer.concat([kept, this.take(size - kept.length)]);
    }
    this.onBytes?.(bytes);
    return bytes;
  }

  private async *body(): AsyncGenerator<Buffer> {
    while (this.unread > 0) {
      if (this.at === this.chunk.length) await this.refill();
      const bytes = this.take(this.unread);
      this.unread -= bytes.length;
      this.onBytes?.(bytes);
      yield bytes;
    }
  }

  /** Reading on makes gzip check its sum, and shows a hole of zeros for what it is. */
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
    const name = body?.toString('latin1').replace(/\0+$/, '');
    const records =
      body && (type === 'L' ? { path: name } : type === 'K' ? { linkpath: name } : decodePax(body));
    if (!records) throw damaged('is corrupt: an extended header cannot be read');
    return type === 'g' ? {} : (records as Record<string, string>);
  }

  async next(): Promise<TarEntry | undefined> {
    while (this.unread > 0) await this.body().next();
    if (this.padding > 0) await this.takeExactly(this.padding);
    this.padding = 0;
    for (let records: Record<string, string> | undefined; ;) {
      const block = await this.takeExactly(BLOCK);
      if (!block.some(Boolean)) return this.expectOnlyZeros().then(() => undefined);
      const raw = decodeHeader(block);
      if (!raw)
        throw damaged(
          this.isFirst ? 'is not a tar or tar.gz file' : 'is corrupt: a header fails its checksum',
        );
      this.isFirst = false;
      if ('xgLK'.includes(raw.type)) {
        records = { ...records, ...(await this.readMetadata(raw)) };
        continue;
      }
      const header = checked(records ? extended(raw, records) : raw);
      this.unread = header.size;
      this.padding = paddingFor(header.size);
      return { header, body: this.body() };
    }
  }
}

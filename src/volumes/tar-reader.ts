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

/** Reads a tar stream strictly: one that stops before its end marker is an error. */
export class TarReader {
  private pending: Buffer = Buffer.alloc(0);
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

  private async take(most: number): Promise<Buffer> {
    while (this.pending.length === 0) {
      const next = await this.chunks.next();
      if (next.done)
        throw damaged(this.isFirst ? 'is empty, or is not a tar file' : 'is cut short');
      this.pending = next.value;
    }
    const bytes = this.pending.subarray(0, most);
    this.pending = this.pending.subarray(bytes.length);
    return bytes;
  }

  private async takeExactly(size: number): Promise<Buffer> {
    const whole = Buffer.allocUnsafe(size);
    for (let at = 0; at < size;) at += (await this.take(size - at)).copy(whole, at);
    this.onBytes?.(whole);
    return whole;
  }

  private async takeUnread(): Promise<Buffer> {
    const bytes = await this.take(this.unread);
    this.unread -= bytes.length;
    this.onBytes?.(bytes);
    return bytes;
  }

  private async *body(): Chunks {
    while (this.unread > 0) yield await this.takeUnread();
  }

  private async finishEntry(): Promise<void> {
    this.unread += this.padding;
    this.padding = 0;
    while (this.unread > 0) await this.takeUnread();
  }

  /** Reading on makes gzip check its sum, and shows a hole of zeros for what it is. */
  private async expectOnlyZeros(): Promise<void> {
    for (let bytes = this.pending; ;) {
      if (bytes.some(Boolean)) throw damaged('is corrupt: data follows its end marker');
      const next = await this.chunks.next();
      if (next.done) return;
      bytes = next.value;
    }
  }

  private async readMetadata({ type, size }: TarHeader): Promise<Record<string, string>> {
    const body =
      size <= MAX_METADATA
        ? (await this.takeExactly(size + paddingFor(size))).subarray(0, size)
        : undefined;
    const name = body?.toString('latin1').replace(/\0+$/, '');
    const records =
      body && (type === 'L' ? { path: name } : type === 'K' ? { linkpath: name } : decodePax(body));
    if (!records) throw damaged('is corrupt: an extended header cannot be read');
    return type === 'g' ? {} : (records as Record<string, string>);
  }

  async next(): Promise<TarEntry | undefined> {
    await this.finishEntry();
    for (let records: Record<string, string> = {}; ;) {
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
      const { path: name = raw.name, linkpath: linkName = raw.linkName, size, ...extra } = records;
      if (
        !KNOWN_TYPES.test(raw.type) ||
        Object.keys(extra).some((key) => key.startsWith('GNU.sparse'))
      ) {
        throw damaged(
          `holds ${fromTarText(name)} in a form that Portside does not read, such as tar --sparse`,
        );
      }
      const isFile = (raw.type === TYPE.file || raw.type === '7') && !name.endsWith('/');
      const type = isFile ? TYPE.file : raw.type === TYPE.file ? TYPE.folder : raw.type;
      this.unread = isFile ? Number(size ?? raw.size) : 0;
      if (!Number.isSafeInteger(this.unread) || this.unread < 0)
        throw damaged('is corrupt: a size cannot be read');
      this.padding = paddingFor(this.unread);
      return {
        header: { ...raw, name, linkName, type, size: this.unread, extra },
        body: this.body(),
      };
    }
  }
}

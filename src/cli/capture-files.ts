import {
  closeSync,
  fchmodSync,
  fstatSync,
  ftruncateSync,
  lstatSync,
  openSync,
  rmSync,
  writeSync,
} from 'node:fs';
import { fileError, PortsideError, tryOrUndefined } from '../model/errors';
import { formatCount } from '../util/text';
import { toJson } from './terminal';

/**
 * Opens a file that only its owner may read, even if it existed before, since traffic can hold
 * passwords.
 */
function openPrivately(path: string): number {
  const fd = openSync(path, 'w', 0o600);
  if (fstatSync(fd).isFile()) fchmodSync(fd, 0o600);
  return fd;
}

export interface FileFormat {
  /** What one item is called in messages. */
  noun: string;
  start: Buffer;
  /** The bytes that follow the last item. They are written again after each new item. */
  end?: Buffer;
}

/**
 * A file of items that is whole after every write, also after one that fails. It is opened at its
 * first write, so a capture that fails to start replaces nothing.
 */
export class CaptureFile {
  count = 0;
  private fd: number | undefined;
  /** The size of the start and the whole items. */
  private size = 0;
  private failure: PortsideError | undefined;
  private readonly end: Buffer;

  constructor(
    private readonly path: string,
    private readonly format: FileFormat,
  ) {
    this.end = format.end ?? Buffer.alloc(0);
  }

  get isStarted(): boolean {
    return this.fd !== undefined;
  }

  /**
   * Appends the pieces, and then the format's end. A format with no end needs no seeking, so its
   * file may be a device.
   */
  private write(fd: number, pieces: Buffer[]): void {
    const bytes = Buffer.concat([...pieces, this.end]);
    for (let at = 0; at < bytes.length;) {
      at += writeSync(fd, bytes, at, undefined, this.format.end ? this.size + at : null);
    }
    this.size += bytes.length - this.end.length;
  }

  /** Cuts off the item that was written in part, and returns what the user should know of the file. */
  private salvage(fd: number, items: Buffer[]): string | undefined {
    const { path, end, format } = this;
    const stats = fstatSync(fd);
    if (!stats.isFile()) return undefined;
    if (this.size === 0) {
      // Not even the file's header was written, so no program could read the file.
      if (lstatSync(path).isFile()) rmSync(path);
      return undefined;
    }
    for (const { length } of items) {
      if (this.size + length + end.length > stats.size) break;
      this.size += length;
      this.count++;
    }
    ftruncateSync(fd, this.size + end.length);
    this.write(fd, []);
    return `The file is valid, and holds the first ${formatCount(this.count, format.noun)}.`;
  }

  add(items: Buffer[]): void {
    if (this.failure) throw this.failure;
    try {
      if (this.fd === undefined) {
        this.fd = openPrivately(this.path);
        this.write(this.fd, [this.format.start]);
      }
      if (items.length > 0) this.write(this.fd, items);
      this.count += items.length;
    } catch (error) {
      const { fd } = this;
      const hint = fd === undefined ? undefined : tryOrUndefined(() => this.salvage(fd, items));
      const { message, code } = fileError('write', this.path, error);
      this.failure = new PortsideError(message, hint, code);
      throw this.failure;
    }
  }

  /** Throws if any write has failed, since a capture that is ending takes no notice of errors. */
  close(): void {
    try {
      if (this.fd !== undefined) closeSync(this.fd);
    } catch (error) {
      this.failure ??= fileError('write', this.path, error);
    }
    if (this.failure) throw this.failure;
  }
}

export class HarFile extends CaptureFile {
  constructor(path: string, { HAR_START, HAR_END }: { HAR_START: string; HAR_END: string }) {
    super(path, { noun: 'request', start: Buffer.from(HAR_START), end: Buffer.from(HAR_END) });
  }

  addEntries(entries: object[]): void {
    const comma = (at: number): string => (this.count + at > 0 ? ',' : '');
    this.add(entries.map((entry, at) => Buffer.from(`${comma(at)}\n${toJson(entry)}`)));
  }
}

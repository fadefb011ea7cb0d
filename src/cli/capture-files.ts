import { once } from 'node:events';
import { closeSync, createWriteStream, fchmodSync, fstatSync, openSync, writeSync } from 'node:fs';
import type { Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { fileError } from '../model/errors';
import { fileHeader } from '../operator';

// Each file is opened at its first write, once the capture runs. So one that fails to start replaces nothing.

/** Traffic holds passwords, so a file that was there becomes private too. */
function openPrivately(path: string): number {
  const fd = openSync(path, 'w', 0o600);
  if (fstatSync(fd).isFile()) fchmodSync(fd, 0o600);
  return fd;
}

export class PcapFile {
  private file: Writable | undefined;

  constructor(private readonly path: string) {}

  private open(): Writable {
    const file = createWriteStream('', { fd: openPrivately(this.path), highWaterMark: 8 << 20 });
    file.on('error', () => undefined).write(fileHeader());
    return file;
  }

  async write(records: Buffer[]): Promise<void> {
    try {
      const file = (this.file ??= this.open());
      if (file.errored) throw file.errored;
      for (const record of records) file.write(record);
      if (file.writableNeedDrain) await once(file, 'drain');
    } catch (error) {
      throw fileError('write', this.path, error);
    }
  }

  async close(): Promise<void> {
    if (!this.file) return;
    await finished(this.file.end()).catch((error: unknown) => {
      throw fileError('write', this.path, error);
    });
  }
}

/** A JSON document with a list that grows. Its end is written anew with each item, so it is always whole. */
export class GrowingJsonFile {
  private fd: number | undefined;
  private endsAt = 0;
  private isEmpty = true;

  constructor(
    private readonly path: string,
    private readonly start: string,
    private readonly end: string,
  ) {}

  private append(text: string): void {
    const bytes = Buffer.from(text + this.end);
    try {
      const fd = (this.fd ??= openPrivately(this.path));
      for (let at = 0; at < bytes.length;) {
        at += writeSync(fd, bytes, at, undefined, this.endsAt + at);
      }
    } catch (error) {
      throw fileError('write', this.path, error);
    }
    this.endsAt += Buffer.byteLength(text);
  }

  open(): void {
    if (this.fd === undefined) this.append(this.start);
  }

  add(item: object): void {
    this.open();
    this.append(`${this.isEmpty ? '' : ','}\n${JSON.stringify(item)}`);
    this.isEmpty = false;
  }

  close(): void {
    if (this.fd !== undefined) closeSync(this.fd);
  }
}

import { readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Engine } from '../docker/client';
import { holderState } from '../docker/holder';
import { tryOrUndefined } from '../model/errors';
import { isRecord } from '../util/collections';
import { makePrivateFolder } from './folders';

export interface ProcessRecord {
  holder: string;
}

/** A file in the state folder that names a background process. The file stays if the process is killed. */
export class RecordFile<T extends ProcessRecord> {
  constructor(protected readonly path: string) {}

  /** Returns the record, or undefined if the file is missing or damaged. */
  read(): T | undefined {
    const value = tryOrUndefined((): unknown => JSON.parse(readFileSync(this.path, 'utf8')));
    return isRecord(value) && typeof value.holder === 'string' ? (value as T) : undefined;
  }

  async readIfAlive(engine: Engine): Promise<T | undefined> {
    const record = this.read();
    return record && (await holderState(engine, record.holder)) === 'alive' ? record : undefined;
  }

  /** Replaces the record atomically, so that a reader never sees a part of one. */
  write(record: T): void {
    makePrivateFolder(dirname(this.path));
    writeFileSync(`${this.path}.new`, JSON.stringify(record), { mode: 0o600 });
    renameSync(`${this.path}.new`, this.path);
  }

  clear(): void {
    rmSync(this.path, { force: true });
  }
}

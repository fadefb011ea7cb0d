import { readdirSync, statSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import type { Engine } from '../docker/client';
import { isHolderSuspended } from '../docker/holder';
import { readPlatform } from '../docker/platform';
import { thisProcess } from '../machine/processes';
import { tryOrUndefined } from '../model/errors';
import { stateFolder } from './folders';
import { lockId } from './locks';
import { RecordFile, type ProcessRecord } from './process-record';

// A keeper's record is a file in the user's state folder. It is written under the lock of its id, and
// a keeper that no longer finds itself there exits.

/**
 * A record that is untouched for this long belongs to a hung keeper or a reused pid. The keeper
 * touches it twice as often.
 */
export const SILENCE_MS = 180_000;

export interface KeeperRecord extends ProcessRecord {
  version: string;
  /** The address by which the keeper reaches the engine. */
  url?: string;
}

export function compareVersions(left: string, right: string): number {
  return left.localeCompare(right, 'en', { numeric: true });
}

export function keeperLog(env: NodeJS.ProcessEnv): string {
  return join(stateFolder(env), 'keeper.log');
}

/** The file that records one user's keeper for one engine. */
export class KeeperRecordFile extends RecordFile<KeeperRecord> {
  constructor(
    readonly id: string,
    env: NodeJS.ProcessEnv,
  ) {
    super(join(stateFolder(env), `keeper-${id}.json`));
  }

  /**
   * Returns this user's record file for an engine. Its id includes the host and the pid namespace, since
   * machines and containers may share a home but cannot see each other's processes.
   */
  static async of(engine: Engine, env: NodeJS.ProcessEnv): Promise<KeeperRecordFile> {
    const { host, pidNamespace } = thisProcess();
    const { identity } = await readPlatform(engine);
    return new KeeperRecordFile(
      lockId('keeper', identity, stateFolder(env), host, pidNamespace),
      env,
    );
  }

  /** A suspended keeper does not count. If another has taken its place when it wakes, it exits. */
  override async readIfAlive(engine: Engine): Promise<KeeperRecord | undefined> {
    const touchedAt = tryOrUndefined(() => statSync(this.path).mtimeMs) ?? 0;
    const record =
      Date.now() - touchedAt > SILENCE_MS ? undefined : await super.readIfAlive(engine);
    if (typeof record?.version !== 'string') return undefined;
    return (await isHolderSuspended(record.holder)) ? undefined : record;
  }

  touch(): void {
    tryOrUndefined(() => utimesSync(this.path, new Date(), new Date()));
  }
}

/**
 * Finds the live keeper for an engine. `docker info` is slow, so the engine's identity is read only
 * if no record has its address.
 */
export async function findKeeper(
  engine: Engine,
  env: NodeJS.ProcessEnv,
): Promise<KeeperRecord | undefined> {
  const names = tryOrUndefined(() => readdirSync(stateFolder(env))) ?? [];
  const ids = names.flatMap((name) => /^keeper-(\w+)\.json$/.exec(name)?.[1] ?? []);
  const living = await Promise.all(
    ids.map((id) => new KeeperRecordFile(id, env).readIfAlive(engine)),
  );
  if (!living.some(Boolean)) return undefined;
  // A keeper that began under an earlier host name has another id, and is found by its address.
  const [byAddress] = living
    .filter((record) => record !== undefined)
    .filter(({ url }) => url === engine.endpoint.url)
    .sort((a, b) => compareVersions(b.version, a.version));
  return byAddress ?? (await KeeperRecordFile.of(engine, env)).readIfAlive(engine);
}

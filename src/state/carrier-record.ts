import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Context } from '../docker/context';
import { tryOrUndefined } from '../model/errors';
import type { NamedPort } from '../model/ports';
import type { Session } from '../model/session';
import { makePrivateFolder } from './folders';
import { sessionFolder } from './session-files';

// A carrier's record is a file in the folder of its session of neighbours. It stays when the carrier is
// killed, and goes when the connection is ended.

/** What a carrier is to carry. */
export interface CarrierJob {
  startIds: string[];
  ports: NamedPort[];
}

/** Release 0.2.0 recorded only the digest of the job, so its carriers cannot be started again. */
export interface CarrierRecord extends Partial<CarrierJob> {
  holder: string;
  pid: number;
  /** A digest of its sessions and ports. */
  job: string;
}

async function pathOf(context: Context, neighbours: Session): Promise<string> {
  return join(await sessionFolder(context, neighbours), 'carrier.json');
}

export async function readCarrierRecord(
  context: Context,
  neighbours: Session,
): Promise<CarrierRecord | undefined> {
  const path = await pathOf(context, neighbours);
  return tryOrUndefined(() => JSON.parse(readFileSync(path, 'utf8')) as CarrierRecord);
}

export async function writeCarrierRecord(
  context: Context,
  neighbours: Session,
  record: CarrierRecord,
): Promise<void> {
  makePrivateFolder(await sessionFolder(context, neighbours));
  writeFileSync(await pathOf(context, neighbours), JSON.stringify(record), { mode: 0o600 });
}

export async function removeCarrierRecord(context: Context, neighbours: Session): Promise<void> {
  rmSync(await pathOf(context, neighbours), { force: true });
}

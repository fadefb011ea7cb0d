import { join } from 'node:path';
import type { Context } from '../docker/context';
import type { NamedPort } from '../model/ports';
import type { Session } from '../model/session';
import { RecordFile, type ProcessRecord } from './process-record';
import { sessionFolder } from './session-files';

// A carrier's record is a file in the folder of its session of neighbours. It stays when the carrier is
// killed, and goes when the connection is ended.

/** What a carrier is to carry. */
export interface CarrierJob {
  startIds: string[];
  ports: NamedPort[];
}

/** Release 0.2.0 recorded only the digest of the job, so its carriers cannot be started again. */
export interface CarrierRecord extends ProcessRecord, Partial<CarrierJob> {
  pid: number;
  /** A digest of the carrier's sessions and ports. */
  job: string;
}

export async function carrierRecordFile(
  context: Context,
  neighbours: Session,
): Promise<RecordFile<CarrierRecord>> {
  return new RecordFile(join(await sessionFolder(context, neighbours), 'carrier.json'));
}

// A controller's log may be out of the user's sight, so it writes what has failed into the engine, for
// `status` and `doctor`. A report is a claim on no set, so every release clears it once its holder is dead.
import type { Engine } from '../docker/client';
import { holderState, thisHolder } from '../docker/holder';
import { createRecordVolume, listManagedVolumes, removeVolume } from '../docker/volumes';
import { tryOrUndefined } from '../model/errors';
import type { Volume } from '../model/inventory';
import { managedField } from '../model/labels';
import type { Declaration } from '../model/spec';
import { digest, filterAsync, uniqueBy } from '../util/collections';

/** No set can have this name. */
const NO_SET = '(report)';

export interface FollowedFile {
  path: string;
  /** The set of the last valid reading. */
  set?: string;
  /** The variables that the file uses and the controller's own environment has. */
  environment: Record<string, string>;
  problems: string[];
}

export interface ControllerReport {
  file?: FollowedFile;
  labels: { container: string; problem: string }[];
  sessions: { declaration: Declaration; reason: string }[];
}

export const EMPTY_REPORT: ControllerReport = { labels: [], sessions: [] };

async function listReports(engine: Engine): Promise<Volume[]> {
  return (await listManagedVolumes(engine)).filter(
    (volume) => managedField(volume, 'type') === 'claim' && managedField(volume, 'set') === NO_SET,
  );
}

/** Replaces this process's report. Labels cannot change, so each report is a volume of its own. */
export async function publishReport(engine: Engine, report: ControllerReport): Promise<void> {
  const holder = await thisHolder(engine);
  const name = `portside-report-${digest([holder, report])}`;
  if (digest(report) !== digest(EMPTY_REPORT)) {
    const fields = { type: 'claim', set: NO_SET, holder, since: String(Date.now()) };
    await createRecordVolume(engine, name, { ...fields, report: JSON.stringify(report) });
  }
  for (const volume of await listReports(engine)) {
    if (volume.name !== name && managedField(volume, 'holder') === holder) {
      await removeVolume(engine, volume.name);
    }
  }
}

/** The latest report of each controller that is not known to be dead. */
export async function readReports(engine: Engine): Promise<ControllerReport[]> {
  const since = (volume: Volume): number => Number(managedField(volume, 'since'));
  const latest = uniqueBy(
    (await listReports(engine)).sort((a, b) => since(b) - since(a)),
    (volume) => managedField(volume, 'holder') ?? '',
  );
  const live = await filterAsync(
    latest,
    async (volume) => (await holderState(engine, managedField(volume, 'holder'))) !== 'dead',
  );
  return live.flatMap(
    (volume) =>
      tryOrUndefined(() => JSON.parse(managedField(volume, 'report') ?? '') as ControllerReport) ??
      [],
  );
}

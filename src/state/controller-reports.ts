// A controller's log may be out of the user's sight, so it writes what has failed into the engine, for
// `status` and `doctor`. A report is a claim on no set, so every release clears it once its holder is dead.
import type { Engine } from '../docker/client';
import { holderState, thisHolder } from '../docker/holder';
import { createRecordVolume, listManagedVolumes, removeVolume } from '../docker/volumes';
import { tryOrUndefined } from '../model/errors';
import type { Volume } from '../model/inventory';
import { managedField } from '../model/labels';
import { sessionId, type Declaration } from '../model/spec';
import { digest, filterAsync, namesOf, uniqueBy } from '../util/collections';
import { markName } from './marks';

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

interface FailedSession {
  declaration: Declaration;
  reason: string;
}

export interface ControllerReport {
  file?: FollowedFile;
  labels: { container: string; problem: string }[];
  sessions: FailedSession[];
}

export const EMPTY_REPORT: ControllerReport = { labels: [], sessions: [] };

function reportsAmong(volumes: Volume[]): Volume[] {
  return volumes.filter(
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
  for (const volume of reportsAmong(await listManagedVolumes(engine))) {
    if (volume.name !== name && managedField(volume, 'holder') === holder) {
      await removeVolume(engine, volume.name);
    }
  }
}

/** The latest report of each controller that is not known to be dead. */
export async function readReports(engine: Engine): Promise<ControllerReport[]> {
  const volumes = await listManagedVolumes(engine);
  const since = (volume: Volume): number => Number(managedField(volume, 'since'));
  const latest = uniqueBy(
    reportsAmong(volumes).sort((a, b) => since(b) - since(a)),
    (volume) => managedField(volume, 'holder') ?? '',
  );
  const live = await filterAsync(
    latest,
    async (volume) => (await holderState(engine, managedField(volume, 'holder'))) !== 'dead',
  );
  // A controller hears of a stop only at its next try.
  const names = new Set(namesOf(volumes));
  const isWanted = ({ declaration }: FailedSession): boolean =>
    !names.has(markName(sessionId(declaration)));
  return live.flatMap((volume) => {
    const text = managedField(volume, 'report') ?? '';
    const report = tryOrUndefined(() => JSON.parse(text) as ControllerReport);
    return report ? { ...report, sessions: report.sessions.filter(isWanted) } : [];
  });
}

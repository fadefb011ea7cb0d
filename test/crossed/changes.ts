// The rule that no two processes change one session at once. It is judged from the requests that they send.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { onTestFinished } from 'vitest';
import { asReadable, splitLines } from '../../src/docker/streams';
import { api } from '../support/engine';
import { CLI, folderWith } from '../support/run';
import type { Journal } from './journal';
import { findOverlaps } from './overlaps';

/** A copy of the build under test whose processes record their requests, the keeper and the carriers too. */
function recordingBuild() {
  const folder = folderWith({ 'requests.log': '' });
  cpSync(dirname(CLI), folder, { recursive: true });
  const recorder = readFileSync(join(import.meta.dirname, 'recorder.cjs'), 'utf8');
  const program = readFileSync(CLI, 'utf8').replace(/^#!.*/, '');
  writeFileSync(join(folder, 'portside.cjs'), recorder + program);
  return folder;
}

/** Fills a map with the session of each new sidecar, by the sidecar's id and by its name. */
async function watchSidecars() {
  const sessionOf = new Map<string, string>();
  const filters = { event: ['create'], label: ['portside.managed.type=sidecar'] };
  const events = asReadable(await api.getEvents({ filters }));
  onTestFinished(() => void events.destroy());
  const read = async () => {
    for await (const line of splitLines(events)) {
      const { ID, Attributes } = JSON.parse(line).Actor;
      for (const key of [ID, Attributes.name])
        sessionOf.set(key, Attributes['portside.managed.id']);
    }
  };
  // Destroying the stream ends the loop with an error.
  read().catch(() => undefined);
  return sessionOf;
}

export async function recordChanges(journal: Journal) {
  const folder = recordingBuild();
  const sessionOf = await watchSidecars();
  return {
    cli: join(folder, 'portside.cjs'),
    check() {
      const requests = readFileSync(join(folder, 'requests.log'), 'utf8').split('\n');
      const { changers, overlaps } = findOverlaps(requests, sessionOf);
      for (const changer of changers) {
        journal.checked('alone');
        journal.count(`changes: by ${changer.split(':')[0]}`);
      }
      for (const overlap of overlaps) journal.broke('alone', overlap);
    },
  };
}

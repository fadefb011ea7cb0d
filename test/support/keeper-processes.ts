// Finds the keepers and carriers that this process's tests have started, whatever user or state folder they have.
import { randomUUID } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { readSystemFile } from '../../src/machine/processes';
import { tryOrUndefined } from '../../src/model/errors';

const EXIT_MS = 10_000;

// Each inherits this from the command that starts it.
process.env.PORTSIDE_TEST_RUN = randomUUID();
const MARK = `PORTSIDE_TEST_RUN=${process.env.PORTSIDE_TEST_RUN}`;

/** Without /proc there are none, and each exits by itself a few seconds after its last session. */
export function runningInBackground(command: 'keeper' | 'carrier') {
  const wordsOf = (pid: string, file: string) => readSystemFile(`/proc/${pid}/${file}`).split('\0');
  return (tryOrUndefined(() => readdirSync('/proc')) ?? [])
    .filter((pid) => /^\d+$/.test(pid) && wordsOf(pid, 'cmdline')[2] === command)
    .filter((pid) => wordsOf(pid, 'environ').includes(MARK))
    .map(Number);
}

export const runningKeepers = () => runningInBackground('keeper');

/** A keeper whose engine has gone may take long to notice, and is then killed. */
export async function endKeepers() {
  const signalAll = (signal: string) =>
    runningKeepers().forEach((pid) => tryOrUndefined(() => process.kill(pid, signal)));
  signalAll('SIGTERM');
  const deadline = Date.now() + EXIT_MS;
  while (runningKeepers().length > 0) {
    if (Date.now() > deadline) signalAll('SIGKILL');
    await sleep(20);
  }
}

// All that is needed to find the cause of a broken rule without another round.
import { docker, run, words } from '../support/run';
import { clock } from './journal';
import type { Scene } from './scene';

const RECENT_COMMANDS = 8;
const lastLines = (text: string, count: number) => text.trim().split('\n').slice(-count).join('\n');

/** A line of the keeper's or the controller's log, without the fields that every line has. */
const shorten = (log: string) => log.replace(/"level":("\w+"|\d+),|"hostname":"[^"]*",/g, '');

export async function describeFailure({ journal, machine }: Scene, seed: string) {
  const { transcripts } = machine;
  const status = await machine.execute([...machine.program, 'status']);
  const shown = transcripts.filter(
    ({ isRunning }, at) => isRunning || at >= transcripts.length - RECENT_COMMANDS,
  );
  const names = (await docker('ps --format {{.Names}} --filter name=portside-')).split('\n');
  const logs = await Promise.all(
    names
      .filter(Boolean)
      .map(async (name) => [
        name,
        (await run('docker', words(`logs -t --tail 12 ${name}`))).stderr,
      ]),
  );
  const sections = [
    [`Broken, with CROSSED_SEED=${seed}`, journal.faults.join('\n')],
    ['The steps', journal.lines.join('\n')],
    [`portside status, at ${clock()}`, `${status.stdout}\n${status.stderr}`],
    ['The containers', await docker('ps -a --format', '{{.Names}}: {{.Status}}')],
    ...logs,
    ...shown.map(({ title, text }) => [title, lastLines(shorten(text), 40)]),
    ["The keeper's log", lastLines(shorten(machine.keeperLog()), 60)],
  ];
  return sections.map(([title, text]) => `--- ${title}\n${text!.trim()}`).join('\n\n');
}

// Where the time goes before `portside run` starts its command.
import { resolve } from 'node:path';
import { median, table } from './measure';

export const WITH_TIMELINE = ['--require', resolve('bench/timeline.cjs')];

/** Each phase ends at the next line of the timeline that matches. */
const PHASES: [name: string, end: RegExp][] = [
  ['Node starts, and Portside loads', /^GET /],
  ['The engine is listed', /^spawn docker compose/],
  ['`docker compose config` runs, while the containers are read', /^exit docker/],
  ['The service and its variables are worked out', /^POST \/volumes\/create/],
  ['The keeper starts, and the plan is made', /^POST \/containers\/create/],
  ['Four sidecars are created', /\/start$/],
  ['They start, and their relays listen', /^spawn unshare/],
  ['The command gets its names, and starts', /^spawn nsenter/],
];

function durationsMs(timeline: string): number[] {
  const lines = timeline.split('\n');
  let at = 0;
  let last = 0;
  return PHASES.map(([name, end]) => {
    at = lines.findIndex((line, index) => index >= at && end.test(line.replace(/^\S+ /, '')));
    if (at < 0) throw new Error(`the timeline has no end of this phase: ${name}`);
    const began = last;
    last = parseFloat(lines[at]!);
    return last - began;
  });
}

export function printPhases(timelines: string[]): void {
  const rounds = timelines.map(durationsMs);
  table(
    ['Phase', 'Time, ms'],
    PHASES.map(([name], index) => [name, median(rounds.map((round) => round[index]!)).toFixed(0)]),
  );
}

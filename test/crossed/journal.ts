// What a round has done and found, for its report.
import { setTimeout as sleep } from 'node:timers/promises';

export const RULES = {
  answers: 'A connection answers or is reset within 15 s',
  whole: 'A stream that ends cleanly is whole',
  ready: 'What `status` calls ready answers, from the right place',
  recovers: 'Each command works, and each session becomes ready again',
  captures: "A capture or a trace shows the service's calls",
  faults: 'A fault that is ready hits every call',
  alone: 'No two processes change one session at once',
  asBefore: 'Afterwards the project answers as before, and nothing is left',
};
export type Rule = keyof typeof RULES;

export const clock = (time = Date.now()) => new Date(time).toISOString().slice(11, 23);

/** A broken rule after which the round cannot go on. */
export class Stuck extends Error {
  constructor(
    readonly rule: Rule,
    detail: string,
  ) {
    super(detail);
  }
}

const PATIENCE_MS = 60_000;

/** Waits until `obstacles` names none. */
export async function until(rule: Rule, obstacles: () => string[] | Promise<string[]>) {
  const deadline = Date.now() + PATIENCE_MS;
  for (let left; (left = await obstacles()).length > 0; await sleep(50)) {
    if (Date.now() > deadline)
      throw new Stuck(rule, `after ${PATIENCE_MS / 1000} s, ${left.join('; ')}`);
  }
}

export class Journal {
  readonly lines: string[] = [];
  readonly faults: string[] = [];
  readonly counts = new Map<string, number>();

  note(line: string) {
    this.lines.push(`${clock()} ${line}`);
    if (process.env.CROSSED_VERBOSE) process.stderr.write(`${this.lines.at(-1)}\n`);
  }

  count(what: string) {
    this.counts.set(what, (this.counts.get(what) ?? 0) + 1);
  }

  /** Counts one case that a rule was applied to. */
  checked(rule: Rule) {
    this.count(`checks: ${RULES[rule]}`);
  }

  broke(rule: Rule, detail: string) {
    this.faults.push(`${RULES[rule]}: ${detail}`);
    this.note(`  BROKEN ${this.faults.at(-1)}`);
  }

  get idleRules() {
    return Object.values(RULES).filter((rule) => !this.counts.has(`checks: ${rule}`));
  }

  get summary() {
    const rows = [...this.counts].sort(([one], [other]) => one.localeCompare(other));
    return rows.map(([what, count]) => `${String(count).padStart(6)} ${what}`).join('\n');
  }
}

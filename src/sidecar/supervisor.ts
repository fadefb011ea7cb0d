import { INTAKES } from '../intakes';
import { ALL_RELAYS } from '../relays';
import ownAddresses from '../relays/own-addresses.sh?raw';
import type { SidecarProgram, Verb } from '../relays/relay';
import script from './supervisor.sh?raw';

function describeRules([rules = '']: string[]): string {
  const what = /dnat to \S+/.exec(rules)?.[0] ?? (rules.includes('saddr') ? 'allow-list' : '');
  return what && `nft: ${what}`;
}

function verbsOf(programs: SidecarProgram[]): Record<string, Verb> {
  return {
    rules: { values: 1, describe: describeRules },
    own: {
      values: 2,
      describe: ([table = '', rules = '']) =>
        `nft: the owned table ${table} ${rules.includes('redirect') ? 'diverts' : 'guards'} the ports`,
    },
    optional: { values: 1, describe: () => 'nft: it resets the connections from before' },
    borrow: { values: 3, describe: ([address = '']) => `answers on ${address} too` },
    ...Object.fromEntries(programs.flatMap(({ verbs }) => Object.entries(verbs))),
  };
}

/** Process 1 of a sidecar that runs these programs. */
export function supervisorFor(programs: SidecarProgram[]): string {
  const counts = Object.entries(verbsOf(programs)).map(
    ([verb, { values }]) => `takes_${verb}=${values}`,
  );
  return [...counts, ...programs.map((program) => program.script), ownAddresses, script].join('\n');
}

/** What a sidecar runs, a line each, from its arguments. */
export function describeDirectives(args: readonly string[]): string[] {
  const lines: string[] = [];
  const verbs = verbsOf([...ALL_RELAYS, ...INTAKES.flatMap(({ programs }) => programs)]);
  for (let at = 0, verb; (verb = verbs[args[at] ?? '']); at += 1 + verb.values) {
    lines.push(verb.describe(args.slice(at + 1, at + 1 + verb.values)));
  }
  return lines.filter(Boolean);
}

export const STARTING_LINE = 'portside: starting';
export const READY_LINE = 'portside: ready';
export const FAILED_PREFIX = 'portside: failed: ';
export const WARNING_PREFIX = 'portside: warning: ';

/** Prints the supervisor's state, for when the end of its log does not show it. */
export const STATE_SCRIPT = `[ -e /tmp/ready ] || echo '${STARTING_LINE}'; cat /tmp/down-* 2>/dev/null`;

/**
 * Makes a far end take no new connection, and exit after its last. The script prints `busy` if the sidecar is
 * still running after a moment.
 */
export const LEAVE_SCRIPT = `: >/tmp/leaving; for _ in $(seq 300); do ls /tmp/ready-* >/dev/null 2>&1 || break; sleep 0.01; done; sleep 0.3; echo busy`;

/** Why not every relay listens, by what the supervisor has said. */
export function relayFault(lines: readonly string[]): string | undefined {
  const faults = new Map<string, string>();
  for (const line of lines) {
    const [, event, report = '', name = ''] =
      /^portside: (down|restarting): ((\S+).*)/.exec(line) ?? [];
    if (line === READY_LINE) faults.clear();
    else if (line === STARTING_LINE) faults.set(line, 'not all of its relays listen yet');
    else if (event === 'down') faults.set(name, `a relay is down: ${report}`);
    else faults.delete(name);
  }
  return [...faults.values()][0];
}

export const STARTING_LINE = 'portside: starting';
export const READY_LINE = 'portside: ready';
export const FAILED_PREFIX = 'portside: failed: ';

/** Prints the supervisor's state, for when the end of its log does not show it. */
export const STATE_SCRIPT = `[ -e /tmp/ready ] || echo '${STARTING_LINE}'; cat /tmp/down-* 2>/dev/null`;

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

const CHANGE =
  /^(?:POST \/containers\/create\?(?:.*&)?name=([^&]+)|POST \/containers\/([^/]+)\/(?:start|stop|kill|rename|update)|DELETE \/containers\/([^/?]+))/;
const RELEASE = /^DELETE \/volumes\/portside-lock-(\w+)/;

/**
 * A process's change of a session begins with its first request about one of the session's sidecars, and ends when
 * the session's lock is removed. So a change that took no lock overlaps with the next one.
 * Each line is `PROCESS METHOD PATH`. Returns the process of each change, and the changes that overlapped.
 */
export function findOverlaps(lines: string[], sessionOf: Map<string, string>) {
  const underWay = new Map<string, string>();
  /** A sidecar that only finishes its connections is no longer part of its session. */
  const leaving = new Set<string>();
  const changers: string[] = [];
  const overlaps: string[] = [];
  for (const line of lines) {
    const [who = '', method, path = ''] = line.split(' ');
    const request = `${method} ${path.replace(/^\/v[\d.]+/, '')}`;
    underWay.delete(RELEASE.exec(request)?.[1] ?? '');
    const sidecar = CHANGE.exec(request)?.slice(1).find(Boolean) ?? '';
    const session = leaving.has(sidecar) ? undefined : sessionOf.get(sidecar);
    if (!session) continue;
    if (request.includes('-leaving')) leaving.add(sidecar);
    const other = underWay.get(session);
    if (other === who) continue;
    if (other)
      overlaps.push(`${who} sent ${request.slice(0, 120)} while ${other} changed ${session}`);
    underWay.set(session, who);
    changers.push(who);
  }
  return { changers, overlaps };
}

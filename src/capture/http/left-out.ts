import { formatCount } from '../../util/text';
import { MAX_CONNECTIONS } from '../connections';
import type { TrafficEvent } from '../traffic-event';
import type { Exchange } from './message';
import { isBlank, type Reason } from './parts';

/** How messages describe the traffic that is left out for each reason. */
const SUBJECTS: Record<Reason, string> = {
  tls: 'TLS',
  udp: 'UDP',
  refused: 'calls that were refused',
  'not-http': 'traffic that is not HTTP',
  joined: 'traffic that began before the capture, such as HTTP/2 on an older connection',
  gap: 'traffic with packets missing',
  malformed: 'HTTP that is malformed or cut short',
  limit: 'HTTP with a head over 1 MiB, or with too many open requests',
  upgraded: 'what follows an upgrade or a CONNECT, such as WebSocket messages',
  unasked: 'answers whose request was not seen',
};

interface Count {
  connections: number;
  bytes: number;
  /** The latest connections, so that each is counted once. */
  recent: Set<string>;
}

/** Counts the traffic that a list of exchanges does not show. */
export class LeftOut {
  private readonly counts = new Map<Reason, Count>();
  private ownRequests = 0;
  private otherPaths = 0;

  constructor(private readonly onFirst?: (sentence: string) => void) {}

  /** Counts a request that is not shown: a container's call to itself, or else one for another path. */
  addRequest({ isOwn }: Exchange): void {
    if (isOwn) this.ownRequests++;
    else this.otherPaths++;
  }

  addTraffic({ connection, from, to, data, lost = 0 }: TrafficEvent, reason: Reason): void {
    const bytes = data && !isBlank(data) ? data.length : lost;
    if (bytes === 0 && reason !== 'refused' && reason !== 'unasked') return;
    let count = this.counts.get(reason);
    if (!count) {
      count = { connections: 0, bytes: 0, recent: new Set() };
      this.counts.set(reason, count);
      // A refusal comes from the side that was called.
      const way = reason === 'refused' ? `${to} > ${from}` : `${from} > ${to}`;
      this.onFirst?.(`Leaving out ${SUBJECTS[reason]}, first seen in ${way}.`);
    }
    const { recent } = count;
    count.bytes += bytes;
    if (!recent.delete(connection)) count.connections++;
    recent.add(connection);
    if (recent.size > MAX_CONNECTIONS) recent.delete(recent.values().next().value ?? '');
  }

  summary(): string[] {
    const { ownRequests, otherPaths } = this;
    const sentences = [
      ...[...this.counts].map(([reason, { connections, bytes }]) => {
        const size = bytes > 0 ? `${formatCount(bytes, 'byte')} in ` : '';
        return `Left out ${SUBJECTS[reason]}: ${size}${formatCount(connections, 'connection')}.`;
      }),
      otherPaths > 0 && `Left out ${formatCount(otherPaths, 'request')} for other paths.`,
      ownRequests > 0 &&
        `Left out ${formatCount(ownRequests, 'request')} from inside the container.`,
    ].filter((each) => each !== false);
    return sentences.length > 0 ? [...sentences, 'A capture with no flags shows all.'] : [];
  }
}

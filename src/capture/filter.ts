import { InvalidError } from '../model/errors';
import { DOCKER_RESOLVER } from '../model/listeners';
import { parsePorts, splitMappings } from '../model/ports';
import { groupBy } from '../util/collections';
import { quote } from '../util/text';

/** Matches the calls to an exposed port that a redirect has diverted, which no longer show their original port. */
const DIVERTED = 'dst host 127.0.0.1 and not src net 127.0.0.0/8';

/**
 * Returns tcpdump's filter for PORTS. Only numbers are taken from the user's text. A port without a
 * protocol means both TCP and UDP.
 */
export function filterFor(ports: string[], isShown: boolean): string {
  const terms = splitMappings(ports).flatMap((text) => {
    if (text.includes(':')) {
      throw new InvalidError(
        `${quote(text)} is a mapping`,
        "Name the container's own ports, as in 80 or 53/udp.",
      );
    }
    const byProtocol = groupBy(parsePorts([text]), ({ protocol }) => protocol);
    return [...byProtocol].map(([protocol, same]) => {
      const range = `portrange ${same[0].to}-${same.at(-1)?.to ?? 0}`;
      return text.includes('/') ? `${protocol} ${range}` : range;
    });
  });
  if (terms.length > 0) return [...terms, DIVERTED].map((term) => `(${term})`).join(' or ');
  return isShown ? `(tcp or udp) and not host ${DOCKER_RESOLVER}` : '';
}

/** tcpdump's filter for the calls that come to these ports, and not for those that go out to them. */
export function servedFilter(ports: number[]): string {
  const served = new Set(ports);
  const ranges = [...served]
    .filter((port) => !served.has(port - 1))
    .map((first) => {
      let last = first;
      while (served.has(last + 1)) last++;
      return `${first}-${last}`;
    });
  const on = (end: string): string => ranges.map((each) => `${end} portrange ${each}`).join(' or ');
  return `(inbound and (${on('dst')})) or (outbound and (${on('src')}))`;
}

/** Returns a filter for the packets that pass all of these filters. An empty filter passes every packet. */
export function allOf(filters: string[]): string {
  return filters.flatMap((each) => (each ? `(${each})` : [])).join(' and ');
}

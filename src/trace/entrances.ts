// A sidecar that calls a service from within shows on no network, so such a call is seen where it enters. This is pure.
import type { End } from '../capture/packets';
import type { Listing } from '../model/snapshot';
import { groupBy, unique } from '../util/collections';
import type { Party, Way } from './call';

/** The engine's clock, which stamps the packets, is known only to about this. */
const CLOCK_SLACK_MS = 1000;

/** A port, or one name on the router's port, whose calls go on to a service. */
export interface Entrance {
  sessionId: string;
  /** Undefined stands for every address of the host. */
  address: string | undefined;
  port: number;
  /** Set if only the requests for this name go to the service. */
  hostName?: string;
  server: Party;
  serverPort: number;
}

type Remembered = Entrance & { until: number };

const ROUTER: Party = { name: 'router', isService: false };

const placeOf = (address: string | undefined, port: number): string => `${address ?? ''} ${port}`;

/** tcpdump's filters for the entrances. Many ports of one address become one range, since a filter's size is limited. */
export function filtersOfEntrances(entrances: Entrance[]): string[] {
  return [...groupBy(entrances, ({ address }) => address)].flatMap(([address, same]) => {
    const ports = unique(same.map(({ port }) => port));
    const range = `portrange ${Math.min(...ports)}-${Math.max(...ports)}`;
    const terms = ports.length > 8 ? [range] : ports.map((port) => `port ${port}`);
    return terms.map((term) => (address ? `host ${address} and ${term}` : term));
  });
}

/** Knows where a call that entered a port went. Packets are read late, so it remembers when each entrance closed. */
export class Entrances {
  /** By place, and then by host name. A whole port has the empty name. */
  private readonly places = new Map<string, Map<string, Remembered>>();

  learn(open: Entrance[], { now, sessions }: Listing): void {
    const ids = new Set(sessions.map(({ id }) => id));
    for (const each of [...this.places.values()].flatMap((names) => [...names.values()])) {
      // A session that goes on may now call over a network, where the same calls are seen again.
      const end = ids.has(each.sessionId) ? now : now + CLOCK_SLACK_MS;
      each.until = Math.min(each.until, end);
    }
    for (const each of open) {
      const place = placeOf(each.address, each.port);
      const names = this.places.get(place) ?? new Map<string, Remembered>();
      this.places.set(place, names.set(each.hostName ?? '', { ...each, until: Infinity }));
    }
  }

  /** The way of a connection to an entrance. `isOnHost` says that no container has the server's address. */
  wayOf(from: Party, { address, port }: End, isOnHost: boolean, time: number): Way | undefined {
    const names =
      this.places.get(placeOf(address, port)) ??
      (isOnHost ? this.places.get(placeOf(undefined, port)) : undefined);
    if (!names) return undefined;
    const wayThrough = (hostName: string, at: number): Way | undefined => {
      const entrance = names.get(hostName);
      if (!entrance || at > entrance.until) return undefined;
      return { from, to: entrance.server, port: entrance.serverPort };
    };
    const whole = wayThrough('', time);
    if (whole || (names.size === 1 && names.has(''))) return whole;
    // What has no name, such as a WebSocket's traffic, goes where the request before it went.
    let name: string | undefined;
    const onwards: Way['onwards'] = (host, at) => {
      name = host?.toLowerCase().replace(/\.$/, '') ?? name;
      return name ? wayThrough(name, at) : undefined;
    };
    return { from, to: ROUTER, port, onwards };
  }
}

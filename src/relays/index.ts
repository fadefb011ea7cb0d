import { kindOf } from '../kinds';
import type { Protocol } from '../model/ports';
import type { Route, Session } from '../model/session';
import type { Obstacles } from '../model/snapshot';
import type { Spec } from '../model/spec';
import { transportOf } from '../transports';
import { fault } from './fault';
import { flow } from './flow';
import { haproxy } from './haproxy';
import { kernel } from './kernel';
import type { Relay } from './relay';
import { router } from './router';
import { socat } from './socat';
import { tunnel } from './tunnel';

/** socat comes first, since it can serve every port. The others are tried in this order. */
export const RELAYS: [Relay, ...Relay[]] = [socat, haproxy, flow, kernel];

/** With those that no user asks for by name. */
export const ALL_RELAYS = [...RELAYS, tunnel, fault, router];

/** The default of `run` and `connect`, whose traffic is a whole service's. */
export const FASTEST_RELAY = haproxy.name;

export function relayNamed(name: string | undefined): Relay | undefined {
  return ALL_RELAYS.find((relay) => relay.name === name);
}

/** The relay that must carry all of a spec's ports, if it has one. */
export function requiredRelay(spec: Spec): Relay | undefined {
  return relayNamed(kindOf(spec).relay ?? transportOf(spec).relay);
}

/** Why the sidecar's image cannot run a relay, if a failed start has shown that. */
export function whyMissing(relay: Relay, { missing }: Obstacles): string | undefined {
  // Nothing could stand in for socat.
  const needed = relay === socat ? [] : Object.keys(relay.needs);
  const program = needed.find((each) => missing.has(each));
  if (!program) return undefined;
  return `${program} does not work in the sidecar; \`portside image build\` makes an image that has it`;
}

function forwardsPackets(name: string): boolean {
  return relayNamed(name)?.mechanism === 'packets';
}

/** The relay for one port that must cross a hop. `wanted` is the session's default. */
export function relayForHop(protocol: Protocol, obstacles: Obstacles, wanted?: string): Relay {
  const candidates = [
    ...RELAYS.filter((relay) => relay.name === wanted && (relay.protocol ?? protocol) === protocol),
    ...RELAYS.filter((relay) => relay.isPreferred?.(protocol, 1)),
  ];
  const usable = candidates.find(
    (relay) => !forwardsPackets(relay.name) && !whyMissing(relay, obstacles),
  );
  return usable ?? socat;
}

/** The relay that does this one's work within a user's container, whose namespace it must share. */
export function relayWithinContainer(name: string): string {
  return forwardsPackets(name) ? socat.name : name;
}

export function takesIpv6Clients(name: string): boolean {
  return !forwardsPackets(name);
}

/** The kernel settings for a listening sidecar that has a network namespace of its own. */
export function sysctlsFor(routes: Route[]): Record<string, string> {
  return {
    'net.ipv4.ip_forward': routes.some(({ relay }) => forwardsPackets(relay)) ? '1' : '0',
    'net.ipv4.ip_unprivileged_port_start': '0',
  };
}

/** Whether the near end of these routes knows nothing of the destination, and so can outlast a `retarget`. */
export function nearEndOnlyListens(routes: Route[]): boolean {
  const mechanisms = routes.map(({ relay, far }) =>
    far ? relayNamed(relay)?.mechanism : undefined,
  );
  const handsAllOver = mechanisms.every((each) => each === 'handover' || each === 'draining');
  return handsAllOver && mechanisms.includes('draining');
}

/** The name of the shared container that a session needs, if it needs one. */
export function sharedNameOf(session: Pick<Session, 'spec' | 'routes'>): string | undefined {
  return requiredRelay(session.spec)?.shared?.name(session);
}

/** Whether a session's old sidecars can go on until its new ones serve. */
export function canOverlap(spec: Spec): boolean {
  return requiredRelay(spec)?.mechanism === 'in place';
}

/** The script by which a session's maker must hold its sidecars, if the session has a leash. */
export function leashScriptOf({ spec, origin }: Session): string | undefined {
  return origin.attached && requiredRelay(spec)?.leashScript;
}

export function canFinishConnections(routes: Route[]): boolean {
  return routes.some(({ relay }) => relayNamed(relay)?.canFinishConnections);
}

export function resetsWhenKilled(routes: Route[]): boolean {
  return routes.some(({ relay }) => relayNamed(relay)?.resetsWhenKilled);
}

import { PortsideError } from '../model/errors';
import { formatPort } from '../model/ports';
import type { Path } from '../model/session';
import type { Obstacles } from '../model/snapshot';
import { relayNamed, RELAYS } from '../relays';
import type { Relay } from '../relays/relay';
import { choosePath, edge, MOST_PUBLISHED, nearNetworks, type Question } from './paths';

export interface Choice extends Path {
  relay: string;
  /** Why the preferred relay does not serve. */
  obstacle?: string;
}

function pathObstacle({ destination }: Question, { near, far, via }: Path): string | undefined {
  if (!far && via.type !== 'listener' && near !== 'host') return undefined;
  if (destination.type === 'host') return "the host's loopback is not routable from a container";
  if (destination.type !== 'containers') return 'the destination is not routable from there';
  return 'the destination listens only on loopback, or not on a user-defined network in reach';
}

function refuseOtherRoute({ spec, destination, port }: Question, { far }: Path): void {
  if (!spec.route || (spec.route === 'hop') === Boolean(far)) return;
  const ofContainer = far
    ? 'it must listen on a user-defined network in reach, under a name of its own'
    : 'the traffic stays within it';
  const ofOther = far
    ? 'only a second sidecar can reach it'
    : 'the hop leads into a container, and this is none';
  const why = destination.type === 'containers' ? ofContainer : ofOther;
  throw new PortsideError(
    `port ${formatPort(port.to, port.protocol)} of the destination cannot take the ${spec.route} route: ${why}`,
    'Leave the route to Portside.',
  );
}

function whyRuledOut(relay: Relay, question: Question): string | undefined {
  const { spec, kind, port } = question;
  return (
    relay.refuses?.(spec, kind, port) ??
    relay.refusesOn?.(nearNetworks(question), kind, port) ??
    whyMissing(relay, question.snapshot)
  );
}

export function whyMissing(relay: Relay, { missing }: Obstacles): string | undefined {
  const needed = relay === RELAYS[0] ? [] : Object.keys(relay.needs);
  const program = needed.find((each) => missing.has(each));
  return (
    program &&
    `${program} does not work in the sidecar; \`portside image build\` makes an image that has it`
  );
}

/** A near end that outlasts a change of destination must hold the sockets and do no more. */
function withFarEnd(question: Question, path: Path): Path {
  const { destination, target } = question;
  const staysWithinEach =
    path.near === 'inside' &&
    path.via.type !== 'name' &&
    destination.type === 'containers' &&
    target.replicas.length > 1;
  if (path.far || destination.type === 'log' || staysWithinEach) return path;
  return { ...path, near: edge(question), far: path.near };
}

/** Docker would be slow to publish so many ports. */
function isBulk(question: Question): boolean {
  return question.portCount > MOST_PUBLISHED && edge(question) === 'host';
}

/** Flows can keep their destination's name in bulk, since their sockets are held on the host. */
function isBulkOfFlows(relay: Relay, question: Question): boolean {
  return isBulk(question) && Boolean(relay.handsOver) && question.port.protocol === 'udp';
}

/** The path that this relay would take, or why it has none. */
function tryRelay(relay: Relay, question: Question): Path | string {
  const { spec, origin, besideDraining } = question;
  const ruledOut = whyRuledOut(relay, question);
  if (ruledOut) return ruledOut;
  const { routesPackets } = relay;
  const drains = Boolean(relay.drains ?? (relay.handsOver && besideDraining));
  const path = choosePath({
    ...question,
    routesPackets,
    // Unasked, a route that follows its target by name must not come to need the keeper.
    prefersHop: drains && Boolean(spec.relay ?? origin.relay),
    isTooMany: isBulk(question) && !routesPackets && !isBulkOfFlows(relay, question),
  });
  refuseOtherRoute(question, path);
  const obstacle = routesPackets ? pathObstacle(question, path) : undefined;
  const needsFarEnd = drains || (isBulkOfFlows(relay, question) && path.near === 'network');
  return obstacle ?? (needsFarEnd ? withFarEnd(question, path) : path);
}

/** The first that can serve of: the relay that is asked for, the one in use, the default, the preferred. */
export function chooseRelay(question: Question): Choice {
  const { spec, origin, port, old, protocolCount } = question;
  const named = (name: string | undefined): Relay[] => {
    const relay = relayNamed(name);
    return relay && (relay.protocol ?? port.protocol) === port.protocol ? [relay] : [];
  };
  const [asked] = named(spec.relay);
  const preferred = RELAYS.filter((relay) => relay.isPreferred?.(port.protocol, protocolCount));
  const candidates = [...named(old?.relay), ...named(origin.relay), ...preferred, RELAYS[0]];
  let obstacle: string | undefined;
  for (const relay of asked ? [asked] : candidates) {
    const path = tryRelay(relay, question);
    if (typeof path !== 'string') return { ...path, relay: relay.name, obstacle };
    obstacle ??= path;
  }
  throw new PortsideError(
    `the ${spec.relay ?? ''} relay cannot serve port ${formatPort(port.to, port.protocol)}: ${obstacle ?? ''}`,
    `Leave the relay to Portside, or ask for ${RELAYS[0].name}.`,
  );
}

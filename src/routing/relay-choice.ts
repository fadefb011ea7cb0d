import { PortsideError } from '../model/errors';
import { formatPort } from '../model/ports';
import type { Path } from '../model/session';
import { relayNamed, RELAYS } from '../relays';
import { choosePath, nearNetworks, type Question } from './paths';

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

/** The relay that is asked for, else the one in use, else the one preferred for the protocol. */
export function chooseRelay(question: Question): Choice {
  const { spec, kind, snapshot, port, old } = question;
  const [usual] = RELAYS;
  const relay =
    relayNamed(spec.relay ?? old?.relay) ??
    RELAYS.find(({ preferredFor }) => preferredFor === port.protocol) ??
    usual;
  const missing =
    relay === usual
      ? undefined
      : Object.keys(relay.needs).find((program) => snapshot.missing.has(program));
  const ruledOut =
    relay.refuses?.(spec, kind, port) ??
    relay.refusesOn?.(nearNetworks(question), kind, port) ??
    (missing && `${missing} does not work in the sidecar`);
  const routesPackets = Boolean(relay.routesPackets) && !ruledOut;
  const path = choosePath({ ...question, routesPackets });
  refuseOtherRoute(question, path);
  const obstacle = routesPackets ? pathObstacle(question, path) : ruledOut;
  if (!obstacle) return { ...path, relay: relay.name };
  if (!spec.relay) return { ...path, relay: usual.name, obstacle };
  throw new PortsideError(
    `the ${relay.name} relay cannot serve port ${formatPort(port.to, port.protocol)}: ${obstacle}`,
    `Leave the relay to Portside, or ask for ${usual.name}.`,
  );
}

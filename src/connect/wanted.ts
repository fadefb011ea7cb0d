// A connection as one value, and the sessions that follow from it.
import { sharesPorts } from '../intakes';
import {
  declare,
  type Declaration,
  type Neighbourhood,
  type Origin,
  type Spec,
} from '../model/spec';
import { flagsError, ruleProblems } from '../spec/rules';
import type { Service } from './service';
import type { StandIn } from './stand-in';

/** The name of a connection's session of neighbours. */
export const NEIGHBOURS = 'neighbours';

export interface WantedConnection extends Pick<Spec, 'image' | 'route'> {
  scope: Neighbourhood;
  origin: Origin;
  /** The service whose place the user's process takes, and how. Without these, the process only calls. */
  service?: Service;
  standIn?: StandIn;
  /** The user asked for the service's containers to be stopped. */
  stop?: boolean;
}

/** The service from within whose container the neighbours are called. Without one, a sidecar joins their networks. */
function callsFrom({ service, standIn }: WantedConnection): string | undefined {
  return standIn?.leavesRunning ? service?.reference : undefined;
}

export function declareNeighbours(wanted: WantedConnection, set: string | null): Declaration {
  const { scope, image, route, origin } = wanted;
  const from = callsFrom(wanted);
  // `forward` is the kind that released JSON and labels give this session.
  const spec: Spec = {
    kind: 'forward',
    ports: 'auto',
    to: from,
    followsService: from,
    image,
    route,
    neighbours: scope,
  };
  return { ...declare({ source: 'connect', set, name: NEIGHBOURS }, spec), origin };
}

/**
 * Returns the session that takes the service's callers, if one is needed. Throws if the user's ports or filter
 * cannot work.
 */
export function declareStandIn(
  wanted: WantedConnection,
  set: string | null,
): Declaration | undefined {
  const { service, standIn, image, route, origin, stop } = wanted;
  if (!service || !standIn?.takes) return undefined;
  const asked: Spec = { ...standIn.takes, target: service.reference, to: 'host', image };
  const problems = ruleProblems(asked);
  if (problems.length > 0) throw flagsError(problems);
  const spec: Spec = {
    ...asked,
    route,
    keepsStopped: stop || undefined,
    // No alias may stand in for a session that shares its ports, since the alias would take every request.
    followsService: sharesPorts({ spec: asked }) ? undefined : callsFrom(wanted),
  };
  const name = service.name === NEIGHBOURS ? `${service.name}-service` : service.name;
  return {
    ...declare({ source: 'connect', set, name }, spec),
    origin: { ...origin, ...(standIn.leavesRunning && { serviceAddresses: service.addresses }) },
  };
}

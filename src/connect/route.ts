import type { Context } from '../docker/context';
import { readPlatform } from '../docker/platform';
import { InvalidError } from '../model/errors';
import type { Origin } from '../model/spec';
import { TUNNEL } from '../transports/tunnel';
import { tunnelOrigin } from '../tunnel/origin';
import { quote } from '../util/text';

/** How a connection's traffic travels. With no route, sidecars carry it on the engine's own host. */
export interface ConnectionRoute {
  route?: string;
  origin: Origin;
  /** The user did not ask for the tunnel, and the engine's port forwarding could stand in for it. */
  isOptional?: boolean;
}

export const WITHOUT_TUNNEL: ConnectionRoute = { origin: {} };

/**
 * Chooses the tunnel if it is asked for, or if the engine is in a VM or on a server, where only its API is sure
 * to be in reach.
 */
export async function chooseRoute({ engine }: Context, asked?: string): Promise<ConnectionRoute> {
  if (asked !== undefined && asked !== TUNNEL) {
    throw new InvalidError(
      `--route: ${quote(asked)} is not ${TUNNEL}, the only route to ask for here`,
    );
  }
  const { isInVm, remoteHost } = await readPlatform(engine);
  if (!asked && !isInVm && !remoteHost) return WITHOUT_TUNNEL;
  return { route: TUNNEL, origin: tunnelOrigin(engine), isOptional: !asked && !remoteHost };
}

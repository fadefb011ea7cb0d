import { untilStopped } from '../docker/containers';
import type { Context } from '../docker/context';
import { startAttached } from '../docker/helpers';
import { ensureImage } from '../docker/images';
import { baseDefinition, HOP_GROUP, type Place } from '../model/definition';
import { PortsideError } from '../model/errors';
import type { Container } from '../model/inventory';
import { LONE_TUNNEL_SCRIPT, tunnel as relay } from '../relays/tunnel';
import { openTunnel } from '../tunnel/open';
import type { Tunnel } from '../tunnel/tunnel';

export interface AttachedTunnel {
  tunnel: Tunnel;
  /** Resolves when the tunnel has ended and its sidecar is gone, or out of reach. */
  removed: Promise<void>;
}

/**
 * Opens a tunnel to a new sidecar in this place. The sidecar removes itself once the stream ends or goes
 * silent, so a laptop that vanishes leaves nothing behind.
 */
export async function attachTunnelAt(context: Context, place: Place): Promise<AttachedTunnel> {
  const { engine, progress } = context;
  const sidecar = await startAttached(engine, {
    ...baseDefinition(await ensureImage(context)),
    place,
    group: HOP_GROUP,
    script: LONE_TUNNEL_SCRIPT,
    environment: relay.environment,
    isUnlogged: true,
  });
  const tunnel = await openTunnel(sidecar.stream, progress).catch(async (error: unknown) => {
    await sidecar.close();
    throw error;
  });
  const removed = tunnel.ended.then(() => sidecar.close().catch(() => undefined));
  return { tunnel, removed };
}

/** Opens a tunnel into a container's network, which ends when the container stops. */
export async function attachTunnel(context: Context, target: Container): Promise<AttachedTunnel> {
  const attached = await attachTunnelAt(context, { type: 'container', id: target.id });
  const { tunnel } = attached;
  const watching = new AbortController();
  untilStopped(context.engine, target.id, watching.signal).then(
    () => tunnel.close(new PortsideError(`${target.name} has stopped`)),
    (error: unknown) => tunnel.close(error),
  );
  void tunnel.ended.then(() => watching.abort());
  return attached;
}

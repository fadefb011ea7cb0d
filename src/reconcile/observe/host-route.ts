import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type AddressInfo } from 'node:net';
import { cached } from '../../docker/client';
import type { Context } from '../../docker/context';
import { runHelper } from '../../docker/helpers';
import { ownContainerId } from '../../docker/holder';
import { canProbe } from '../../docker/images';
import { readPlatform, USUAL_ROOTLESS_GATEWAY } from '../../docker/platform';
import { PortsideError } from '../../model/errors';
import type { Platform } from '../../model/inventory';
import { unique } from '../../util/collections';

const CALL_EACH =
  'port=$1 word=$2; shift 2; for host; do [ "$(socat -T 2 -u "TCP:$host:$port,connect-timeout=2" -)" != "$word" ] || { echo "$host"; exit; }; done';

/** Returns the first of these addresses at which a container reaches a port that this process opens on 127.0.0.1. */
export async function firstToReachUs(
  context: Context,
  from: 'bridge' | 'host',
  addresses: string[],
): Promise<string | undefined> {
  const word = randomUUID();
  const server = createServer((client) => client.on('error', () => undefined).end(word));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  try {
    const args = [String((server.address() as AddressInfo).port), word, ...addresses];
    const stdout = await runHelper(context, { place: { type: from }, script: CALL_EACH, args });
    return stdout.trim() || undefined;
  } finally {
    server.close();
  }
}

/**
 * Returns the addresses that the host may have. RootlessKit's drivers put it at their gateway, or at .2 or .254
 * beside that.
 */
async function rootlessGateways(context: Context): Promise<string[]> {
  const stdout = await runHelper(context, { place: { type: 'host' }, script: 'ip route' });
  const [, gateway, subnet = ''] = /^default via (((?:\d+\.){3})\d+) dev tap/m.exec(stdout) ?? [];
  return gateway ? unique([gateway, `${subnet}2`, `${subnet}254`]) : [USUAL_ROOTLESS_GATEWAY];
}

async function findGateway(context: Context, platform: Platform): Promise<Platform> {
  const gateways = await rootlessGateways(context);
  // From another machine or a container, this process cannot listen on the host's loopback to test the gateways.
  if (platform.remoteHost ?? ownContainerId()) {
    return { ...platform, hostGateway: gateways[0] ?? null };
  }
  const hostGateway = await firstToReachUs(context, 'bridge', gateways);
  if (hostGateway) return { ...platform, hostGateway, hostAdvice: undefined };
  throw new PortsideError(
    "the engine's containers cannot reach this machine's loopback",
    `${platform.hostAdvice ?? ''} Or let your process listen on another address of this machine, and name it with --to.`,
  );
}

/**
 * The platform. On a rootless engine it first tests how a container can reach the user's machine,
 * since there may be no way.
 */
export async function withHostRoute(context: Context): Promise<Platform> {
  const platform = await readPlatform(context.engine);
  if (platform.hostGateway !== USUAL_ROOTLESS_GATEWAY || !(await canProbe(context))) {
    return platform;
  }
  return cached(context.engine, 'gateway', () => findGateway(context, platform));
}

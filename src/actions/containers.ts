import type { CaptureOutput, CaptureTally } from '../capture/capture';
import { readPlatform } from '../docker/platform';
import { readSockets } from '../docker/sockets';
import { findReplica, linkVariables } from '../link/variables';
import type { LocalPort } from '../local-forward/forward';
import { type ContainerDetails } from '../model/inventory';
import type { Sockets } from '../model/listeners';
import { environmentOf, type Variable } from '../model/variables';
import type { SessionFlags } from '../spec/session-input';
import { refuseOtherFlags } from '../spec/unfit-flags';
import { contextFor, withContext, type Client } from './client';

// What acts on a user's container without starting a session.

const OPTIONS_OF_LOCAL = ['kind', 'target', 'ports', 'image'];

export interface Link {
  alias: string;
  consumer: string;
}

/** A container's variables, or with `link` those that linking to it would set. */
export async function variables(client: Client, target: string, link?: Link): Promise<Variable[]> {
  const { engine } = contextFor(client);
  const container = await findReplica(engine, target);
  if (!link) return environmentOf(container);
  return linkVariables(container, link.alias, link.consumer, await readPlatform(engine));
}

export async function socketsOf(
  client: Client,
  target: string,
): Promise<[ContainerDetails, Sockets]> {
  const context = contextFor(client);
  const container = await findReplica(context.engine, target);
  return [container, await readSockets(context, container)];
}

/** Runs until the client's signal is aborted. */
export function capture(
  client: Client,
  target: string,
  ports: string[],
  output: CaptureOutput,
): Promise<CaptureTally> {
  return withContext(client, {}, async (context) => {
    const module = await import('../capture/capture');
    return module.capture(context, target, ports, output);
  });
}

/** `expose --local`. It runs until the client's signal is aborted. */
export async function forwardLocally(
  client: Client,
  flags: SessionFlags,
  onReady: (ports: LocalPort[]) => void,
): Promise<void> {
  const { readFlags } = await import('../spec/session-input');
  const { spec, name } = readFlags(flags, client.invocation.cwd);
  refuseOtherFlags({ ...spec, name }, OPTIONS_OF_LOCAL, '--local starts no session');
  const module = await import('../local-forward/forward');
  await module.forwardLocally(contextFor(client), spec, onReady);
}

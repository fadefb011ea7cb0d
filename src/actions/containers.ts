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
import { ProjectNames } from './projects';

// The actions that work on a user's container without starting a session.

const OPTIONS_OF_LOCAL = ['kind', 'target', 'ports', 'image'];

export interface Link {
  alias: string;
  consumer: string;
}

async function inProject(client: Client, target: string, project?: string): Promise<string> {
  return (await ProjectNames.read(contextFor(client), client.invocation, project)).target(target);
}

/** A container's variables, or with `link` those that linking to it would set. */
export async function variables(
  client: Client,
  target: string,
  project?: string,
  link?: Link,
): Promise<Variable[]> {
  const { engine } = contextFor(client);
  const container = await findReplica(engine, await inProject(client, target, project));
  if (!link) return environmentOf(container);
  return linkVariables(container, link.alias, link.consumer, await readPlatform(engine));
}

export async function socketsOf(
  client: Client,
  target: string,
  project?: string,
): Promise<[ContainerDetails, Sockets]> {
  const context = contextFor(client);
  const container = await findReplica(context.engine, await inProject(client, target, project));
  return [container, await readSockets(context, container)];
}

/** Runs until the client's signal is aborted. */
export function capture(
  client: Client,
  target: string,
  ports: string[],
  output: CaptureOutput,
  project?: string,
): Promise<CaptureTally> {
  return withContext(client, {}, async (context) => {
    const module = await import('../capture/capture');
    return module.capture(context, await inProject(client, target, project), ports, output);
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
  const target = await inProject(client, spec.target ?? '', flags.project);
  await module.forwardLocally(contextFor(client), { ...spec, target }, onReady);
}

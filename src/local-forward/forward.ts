import { once } from 'node:events';
import { Server, type AddressInfo, type Socket } from 'node:net';
import { listUserContainers } from '../docker/containers';
import type { Context } from '../docker/context';
import { readSockets } from '../docker/sockets';
import { servedPorts } from '../kinds/served-ports';
import type { PortInfo } from '../model/api';
import { RENEW_IMAGE } from '../model/definition';
import { messageWithHint, PortsideError } from '../model/errors';
import { requireTarget } from '../model/names';
import type { PortRequest } from '../model/ports';
import { requestedPorts, type Spec } from '../model/spec';
import { LaunchError } from '../reconcile/apply/launch';
import type { Listener } from '../machine/bind';
import { resetSocket } from '../tunnel/reset-socket';
import { firstReplica, type Forwarder, type Locate } from './forwarder';
import { openExecForwarder } from './exec-forwarder';
import { listenOn, listenOnFirst } from './listen';
import { TunnelForwarder } from './tunnel-forwarder';

export type LocalPort = Omit<PortInfo, 'relay'> & { listen: number; to: number };

async function openForwarder(context: Context, reference: string): Promise<Forwarder> {
  const forwarder = new TunnelForwarder(context, () => firstReplica(context.engine, reference));
  try {
    await forwarder.open();
    return forwarder;
  } catch (error) {
    if (!(error instanceof LaunchError && error.lacks === 'luajit')) throw error;
    context.progress.note(
      `The sidecar's image has no LuaJIT, so new connections are slow, and UDP is left out. ${RENEW_IMAGE}`,
    );
    return openExecForwarder(context, reference);
  }
}

async function portsOf(context: Context, reference: string): Promise<PortRequest[]> {
  const target = await firstReplica(context.engine, reference);
  const served = servedPorts(target, await readSockets(context, target, 'all'), []);
  if (served.length === 0) {
    throw new PortsideError(`${target.name} listens on no port`, 'Name the ports.');
  }
  return served.map(({ protocol, port }) => ({ protocol, to: port, listen: 'any' }));
}

/**
 * Returns the ports that the forwarder can carry. Throws if there are none, or if the user named one that
 * it cannot.
 */
function usablePorts(
  forwarder: Forwarder,
  requests: PortRequest[],
  areNamed: boolean,
): PortRequest[] {
  const usable = requests.filter(
    ({ protocol }) => protocol === 'tcp' || forwarder.forwardDatagrams,
  );
  if (usable.length === 0 || (areNamed && usable.length < requests.length)) {
    throw new PortsideError('--local needs LuaJIT in the image to carry UDP', RENEW_IMAGE);
  }
  return usable;
}

/** Serves each of the requests from a listener that `listen` opens, until the context is aborted. Closes the forwarder. */
async function carryUntilAborted(
  { progress, signal }: Context,
  forwarder: Forwarder,
  requests: () => PortRequest[],
  listen: (request: PortRequest) => Promise<Listener>,
  onReady: (ports: LocalPort[]) => void,
): Promise<void> {
  const listeners: Listener[] = [];
  const clients = new Set<Socket>();
  const serve = (client: Socket, port: number): void => {
    clients.add(client.on('error', () => undefined).on('close', () => clients.delete(client)));
    forwarder.carry(client, port).catch((error: unknown) => {
      if (!client.destroyed) {
        progress.note(`A connection to port ${port} failed: ${messageWithHint(error)}`);
      }
      resetSocket(client);
    });
  };
  try {
    const ports: LocalPort[] = [];
    for (const request of requests()) {
      const { protocol, to } = request;
      const listener = await listen(request);
      listeners.push(listener);
      if (listener instanceof Server) listener.on('connection', (client) => serve(client, to));
      else forwarder.forwardDatagrams?.(listener, to);
      const { address, port } = listener.address() as AddressInfo;
      ports.push({ protocol, address, listen: port, to });
    }
    onReady(ports);
    if (!signal.aborted) await once(signal, 'abort');
  } finally {
    for (const listener of listeners) listener.close();
    for (const client of clients) resetSocket(client);
    await forwarder.close();
  }
}

/** Opens ports on this machine, and carries them over the engine's API until the context is aborted. */
export async function forwardLocally(
  context: Context,
  spec: Spec,
  onReady: (ports: LocalPort[]) => void,
): Promise<void> {
  const { reference } = requireTarget(await listUserContainers(context.engine), spec.target ?? '');
  const named = requestedPorts(spec);
  const requests = named ?? (await portsOf(context, reference));
  const forwarder = await openForwarder(context, reference);
  const usable = (): PortRequest[] => usablePorts(forwarder, requests, Boolean(named));
  await carryUntilAborted(context, forwarder, usable, (each) => listenOn(each, !named), onReady);
}

/** The same for one TCP port of one of Portside's own containers, on the first of `candidates` that is free here. */
export async function forwardToContainer(
  context: Context,
  locate: Locate,
  to: number,
  candidates: number[],
  onReady: (port: number) => void,
): Promise<void> {
  const forwarder = new TunnelForwarder(context, locate);
  await forwarder.open();
  await carryUntilAborted(
    context,
    forwarder,
    () => [{ protocol: 'tcp', listen: 'any', to }],
    (request) => listenOnFirst(request, candidates, 'Name another with --port.'),
    ([port]) => onReady(port?.listen ?? 0),
  );
}

import { ownContainerId } from '../engine/holder';
import { bindFault, describePortHolder } from '../engine/sockets';
import { PortsideError } from '../model/errors';
import { formatHostPort } from '../model/ports';
import { hostPortOf } from '../model/session';
import { listensOnHost } from '../model/spec';
import type { Lessons, Wiring } from '../sidecar/facts';
import type { Context } from './context';
import { LaunchError, PRIVILEGED } from './launch';
import type { World } from './observe';

async function learnHolder({ engine }: Context, port: number, lessons: Lessons): Promise<void> {
  lessons.busyPorts.set(port, {
    name: (await describePortHolder(engine, port)) ?? 'another program',
  });
}

/** Whether a failed start taught something that makes another attempt worth while. */
export async function learn(
  context: Context,
  error: unknown,
  { links }: Wiring,
  lessons: Lessons,
): Promise<boolean> {
  if (!(error instanceof LaunchError)) return false;
  const { busyPort, bar, lacksNft } = error;
  if (busyPort && !lessons.busyPorts.has(busyPort)) {
    if (bar === PRIVILEGED)
      for (let port = 1; port < 1024; port++) lessons.busyPorts.set(port, bar);
    if (bar) lessons.busyPorts.set(busyPort, bar);
    else await learnHolder(context, busyPort, lessons);
    return true;
  }
  if (!lacksNft || lessons.noNft || !links.some(({ relay }) => relay === 'kernel')) return false;
  lessons.noNft = true;
  return true;
}

/** What starting would teach, as far as binding the ports from this process shows it. */
export async function foresee(
  context: Context,
  { heldPorts }: World,
  { record, links }: Wiring,
  lessons: Lessons,
): Promise<boolean> {
  if (!listensOnHost(record.spec) || context.engine.remoteHost || ownContainerId()) return false;
  const known = lessons.busyPorts.size;
  for (const port of links.map(hostPortOf).filter((each) => !heldPorts.has(each.port))) {
    const fault = await bindFault(port);
    if (fault === 'EADDRINUSE') await learnHolder(context, port.port, lessons);
    if (fault === 'EADDRNOTAVAIL') {
      throw new PortsideError(
        `the engine's host does not have the address to listen on: ${formatHostPort(port)}`,
        'Use one of its addresses, or 0.0.0.0.',
      );
    }
  }
  return lessons.busyPorts.size > known;
}

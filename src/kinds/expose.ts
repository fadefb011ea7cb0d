import { PortsideError } from '../model/errors';
import { NO_SOCKETS } from '../model/listeners';
import { parseDestination } from '../model/names';
import type { PortRequest } from '../model/ports';
import { shortName } from '../model/references';
import { isSameSpec } from '../model/spec';
import type { Kind, ResolvedSpec } from './kind';
import { servedPorts, usablePorts } from './served-ports';

function findPorts(resolved: ResolvedSpec): PortRequest[] {
  const { spec, destination, current, others } = resolved;
  const { replicas: [first] = [], sockets = NO_SOCKETS } =
    destination.type === 'containers' ? destination : {};
  if (first?.networkMode === 'host') {
    const name = shortName(spec.target ?? '');
    const hint = `Its ports are host ports already. To give one another number: \`portside expose ${name} 8080:80\`.`;
    throw new PortsideError(`${name} is on the host's network`, hint);
  }
  // Only `ports: auto` closes a port when the container stops listening on it.
  const follows = spec.ports === 'auto' && first !== undefined;
  const kept = !follows && isSameSpec(current, resolved) ? current.routes : [];
  const found = first ? servedPorts(first, sockets, others) : [];
  return usablePorts(spec, kept, found, sockets).map((port) => ({ ...port, listen: 'any' }));
}

export const expose: Kind = {
  name: 'expose',
  listens: 'host',
  sendsTo: 'target',
  usage: {
    summary: 'open a host port to a running container',
    examples: [
      'expose web 8080:80',
      'expose db                    # all that it listens on',
      'expose web :80               # any free host port',
      'expose dns 0.0.0.0:5353:53/udp',
    ],
    network: 'the network to reach the target on',
    menu: 'open a port on the host',
  },
  inLabels: true,
  defaultName: (target, port) => [target, port],
  retarget: (spec, to) =>
    'name' in parseDestination(to)
      ? { ...spec, target: to }
      : { ...spec, kind: 'forward', target: undefined, to },
  findPorts,
};

// Chooses the ports of `expose --local` on this machine.
import { codeOf, messageOf, PortsideError } from '../model/errors';
import { bindAddress, formatHostPort, formatPort, type PortRequest } from '../model/ports';
import { bind, type Listener } from '../machine/bind';

/**
 * Returns the ports to try in order, where 0 is any free port. If the user named no ports (`isImplied`),
 * the container's own number comes first.
 */
function candidatePorts({ listen, to }: PortRequest, isImplied: boolean): number[] {
  if (typeof listen === 'number') return [listen];
  if (listen === 'any') return isImplied ? [to, 0] : [0];
  return Array.from(
    { length: listen.last - listen.first + 1 },
    (_, offset) => listen.first + offset,
  );
}

export async function listenOn(request: PortRequest, isImplied: boolean): Promise<Listener> {
  const { protocol, to } = request;
  let failure = '';
  for (const port of candidatePorts(request, isImplied)) {
    const wanted = { protocol, address: bindAddress(request), port };
    try {
      return await bind(wanted);
    } catch (error) {
      const cause =
        codeOf(error) === 'EADDRINUSE' ? 'it is in use on this machine' : messageOf(error);
      failure = `cannot listen on ${formatHostPort(wanted)}: ${cause}`;
    }
  }
  throw new PortsideError(failure, `Take any free port with \`:${formatPort(to, protocol)}\`.`);
}

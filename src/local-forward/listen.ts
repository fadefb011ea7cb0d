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

export function listenOn(request: PortRequest, isImplied: boolean): Promise<Listener> {
  const remedy = `Take any free port with \`:${formatPort(request.to, request.protocol)}\`.`;
  return listenOnFirst(request, candidatePorts(request, isImplied), remedy);
}

export async function listenOnFirst(
  request: PortRequest,
  ports: number[],
  remedy: string,
): Promise<Listener> {
  const { protocol } = request;
  let failure = '';
  for (const port of ports) {
    const wanted = { protocol, address: bindAddress(request), port };
    try {
      return await bind(wanted);
    } catch (error) {
      const cause =
        codeOf(error) === 'EADDRINUSE' ? 'it is in use on this machine' : messageOf(error);
      failure = `cannot listen on ${formatHostPort(wanted)}: ${cause}`;
    }
  }
  throw new PortsideError(failure, remedy);
}

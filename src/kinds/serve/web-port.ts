// Which of a container's ports is its web server's. Portside never calls the container to find out.
import { NO_SOCKETS } from '../../model/listeners';
import { shortName } from '../../model/references';
import { isSameSpec } from '../../model/spec';
import { WEB_PORTS, whyNotHttp } from '../../model/usual-ports';
import { unique } from '../../util/collections';
import { formatList } from '../../util/text';
import { aliasesOf } from '../aliased';
import type { ResolvedSpec } from '../kind';
import { NoPortsError, servedPorts } from '../served-ports';

/** Debuggers speak HTTP or look as if they might, and whoever reaches one can run code. */
const DEBUGGERS = [2345, 5005, 5678, 9003, 9229, 9230];

function tcpPorts({ destination, others, snapshot }: ResolvedSpec): number[] {
  const { replicas: [first] = [], sockets = NO_SOCKETS } =
    destination.type === 'containers' ? destination : {};
  const reference = 'reference' in destination ? (destination.reference ?? null) : null;
  const aliased = aliasesOf(reference, snapshot).flatMap(({ routes }) => routes);
  return [
    ...(first ? servedPorts(first, sockets, others) : []),
    ...aliased.map(({ protocol, listen }) => ({ protocol, port: listen })),
  ].flatMap(({ protocol, port }) => (protocol === 'tcp' ? port : []));
}

/** The ports that may speak HTTP, with the likeliest first. */
export function webPorts(resolved: ResolvedSpec): number[] {
  const rank = (port: number): number => (WEB_PORTS.http.includes(port) ? port : port + 65536);
  return unique(tcpPorts(resolved))
    .filter((port) => !whyNotHttp(port) && !DEBUGGERS.includes(port))
    .sort((a, b) => rank(a) - rank(b));
}

/** A session keeps its port, since a container that has just restarted may not have opened it again. */
export function chooseWebPort(resolved: ResolvedSpec): number {
  const { spec, current } = resolved;
  const port =
    (isSameSpec(current, resolved) ? current.routes[0]?.to : undefined) ?? webPorts(resolved)[0];
  if (port) return port;
  const name = shortName(spec.target ?? '');
  const reasons = unique(tcpPorts(resolved)).map(
    (each) => whyNotHttp(each) ?? `${each} is usually a debugger`,
  );
  throw new NoPortsError(
    reasons.length > 0
      ? `${name} has no web port, since ${formatList(reasons)}`
      : `${name} listens on no port`,
    `Name the port, as in \`portside serve ${name} 3000\`.`,
  );
}

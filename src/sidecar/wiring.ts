import { isLoopback, isWildcard } from '../model/addresses';
import { groupBy, unique, uniqueBy } from '../model/collections';
import { NotUpError, PortsideError } from '../model/errors';
import { isActive, type ContainerDetails, type PublishedPort } from '../model/inventory';
import { isService, type Sockets } from '../model/listeners';
import { containersOf, shortName } from '../model/lookup';
import { bindAddress, formatPort, MAX_PORTS, type PortRequest } from '../model/ports';
import type { Link, Session, SessionRecord } from '../model/session';
import {
  fingerprint,
  listensOnHost,
  requestedPorts,
  sessionId,
  type Declaration,
  type SessionSpec,
} from '../model/spec';
import { some } from '../model/text';
import { refuseConflicts } from './conflicts';
import type { Facts, Lessons, Wiring } from './facts';
import { allocateHostPorts, firstFree, holders, PortInUseError } from './host-ports';
import { chooseAttachments, chooseRoute, listenersFor, type Route } from './route';

/** Above Linux's ephemeral range, where neither clients nor servers go by themselves. */
const PRIVATE_PORTS = { first: 61000, last: 65535 };

/** The target runs, but shows no port to take. */
export class NoPortsError extends NotUpError {}

/** What the container listens on, else what it declares. Portside's own relays do not count. */
export function servedPorts(
  container: ContainerDetails,
  sockets: Sockets,
  sessions: Session[],
): Pick<PortRequest, 'protocol' | 'to'>[] {
  const relays = sessions
    .filter(
      ({ spec, subject }) => spec.kind === 'redirect' && containersOf([container], subject)[0],
    )
    .flatMap(({ links }) => links.map(({ inner }) => inner));
  const listening = sockets.listeners.filter((l) => isService(l) && !relays.includes(l.port));
  const ports = listening.length > 0 ? listening : container.declaredPorts;
  return uniqueBy(ports, ({ port, protocol }) => formatPort(port, protocol))
    .map(({ protocol, port }) => ({ protocol, to: port }))
    .slice(0, MAX_PORTS);
}

function discoverPorts(spec: SessionSpec, facts: Facts, before: Link[]): PortRequest[] {
  const from = spec.kind === 'alias' ? facts.subject : facts.end.type === 'containers' && facts.end;
  const container = from ? from.replicas[0] : undefined;
  const found = from && container ? servedPorts(container, from.sockets, facts.otherSessions) : [];
  // Only `auto` lets go of ports. A stopped service, for one, no longer shows what it listened on.
  const kept = spec.ports === 'auto' ? [] : before;
  const seen = spec.kind === 'alias' && kept.length > 0 ? [] : found;
  const ports = uniqueBy([...kept, ...seen], ({ to, protocol }) => formatPort(to, protocol));
  const name = shortName(spec.target ?? '');
  if (container?.networkMode === 'host') {
    const hint = `Its ports are host ports already. To give one another number: \`portside expose ${name} 8080:80\`.`;
    throw new PortsideError(`${name} is on the host's network`, hint);
  }
  if (ports.length === 0) {
    const hint = `Name the ports, as in \`portside ${spec.kind} ${name} 80\`.`;
    throw new NoPortsError(`${name} listens on no port and declares none`, hint);
  }
  return ports
    .filter(({ protocol }) => protocol === 'tcp' || !(spec.tls ?? spec.to_tls))
    .map(({ protocol, to }) => ({ protocol, to, listen: spec.kind === 'alias' ? to : 'any' }));
}

/** Gives each link the port that its relay binds, which is its own where that is possible. */
function withInnerPorts(
  links: Omit<Link, 'inner'>[],
  facts: Facts,
  seed: number,
  before: Link[],
): Link[] {
  const used = new Set(facts.subject?.sockets.listeners.map(({ port }) => port));
  const claimed = new Set<string>();
  return links.map((link) => {
    const { near, protocol, listen } = link;
    const isFree = (port: number): boolean => !claimed.has(`${near} ${protocol} ${port}`);
    const old = before.find(
      (l) => l.near === near && l.protocol === protocol && l.listen === listen,
    );
    // A published sidecar keeps off port 53, where it sends the names that it must not resolve.
    const mustMove =
      near === 'inside' ||
      (near !== 'host' && facts.aliasAttachments.length === 0 && listen === 53);
    const favourite = mustMove ? old?.inner : listen;
    const inner =
      favourite && (near === 'host' || isFree(favourite))
        ? favourite
        : (firstFree(PRIVATE_PORTS, seed, (port) => isFree(port) && !used.has(port)) ?? listen);
    claimed.add(`${near} ${protocol} ${inner}`);
    return { ...link, inner };
  });
}

/** The service's host ports for these links, less those that the host process itself needs. */
function portsToTake(
  facts: Facts,
  links: Link[],
  before: PublishedPort[],
): [PublishedPort[], string[]] {
  // A stopped container no longer shows the host ports that Docker chose for it.
  const isNew = (port: PublishedPort): boolean =>
    !before.some(
      (old) => old.containerPort === port.containerPort && old.protocol === port.protocol,
    );
  const published = [
    ...before,
    ...(facts.subject?.replicas ?? []).flatMap((r) => r.published).filter(isNew),
  ];
  const served = uniqueBy(published, (port) => JSON.stringify(port)).filter((port) =>
    links.some(
      ({ protocol, listen }) => protocol === port.protocol && listen === port.containerPort,
    ),
  );
  const isDestination = ({ protocol, port, address }: PublishedPort): boolean =>
    facts.end.type === 'host' &&
    (isWildcard(address) || isLoopback(address)) &&
    links.some((link) => link.protocol === protocol && link.to === port);
  const left = unique(served.filter(isDestination).map(({ port }) => port));
  return [
    served.filter((port) => !isDestination(port)),
    left.map((port) => `Host port ${port} is left free for your process.`),
  ];
}

function routeNotes(spec: SessionSpec, facts: Facts, routed: (PortRequest & Route)[]): string[] {
  const { end, platform } = facts;
  const label = (ports: PortRequest[]): string =>
    some(unique(ports.map((p) => formatPort(p.to, p.protocol))));
  const silent =
    end.type === 'containers' ? routed.filter((p) => !listenersFor(spec, end, p)[0]) : [];
  const bySocat = spec.kind === 'listen' ? [] : routed.filter(({ obstacle }) => obstacle);
  const notes = [
    silent[0] && `Nothing listens on ${label(silent)} there yet. It will work once something does.`,
    bySocat[0] &&
      `${label(bySocat)} uses socat (${bySocat[0].obstacle ?? ''}): each datagram starts a process and leaves from a new source port.`,
    end.type === 'host' && platform.hostAdvice,
  ];
  return notes.filter((note) => typeof note === 'string');
}

export function bareRecord({ source, set, name, spec, secretsDigest }: Declaration): SessionRecord {
  return {
    id: sessionId({ source, set, name }),
    ...{ source, set, name, spec, secretsDigest },
    ...{ subject: null, destination: null, certificate: null },
    ...{ attachments: [], takenPorts: [], stopped: [] },
  };
}

/** Decides everything about a session. `current` is what runs under its name now. */
export function wire(
  declaration: Declaration,
  facts: Facts,
  lessons: Lessons,
  current?: Session,
): Wiring {
  const { spec } = declaration;
  const { subject, end } = facts;
  const same = current && fingerprint(current) === fingerprint(declaration) ? current : undefined;
  const sameSubject =
    current?.spec.kind === spec.kind && current.subject === (subject?.reference ?? null)
      ? current
      : undefined;
  const before = sameSubject?.links ?? [];
  const seed = parseInt(sessionId(declaration), 16);

  const requests =
    requestedPorts(spec) ??
    discoverPorts(
      spec,
      facts,
      (spec.kind === 'alias' && !current?.spec.ports ? sameSubject : same)?.links ?? [],
    );
  const holderOf = holders(spec, facts, lessons);
  const hostPorts = listensOnHost(spec)
    ? allocateHostPorts(requests, {
        spec,
        holderOf,
        before: current && listensOnHost(current.spec) ? current.links : [],
        seed,
      })
    : [];
  const attachments = chooseAttachments(
    spec,
    facts,
    current?.attachments.map(({ network }) => network) ?? [],
  );
  const routing = { spec, facts, attachments, noNft: lessons.noNft, portCount: requests.length };
  const oldRoutes = groupBy(same?.links ?? [], ({ to, protocol }) => formatPort(to, protocol));
  const routed = requests.map((port) => {
    const old = oldRoutes.get(formatPort(port.to, port.protocol));
    const address = listensOnHost(spec) ? bindAddress(port) : '0.0.0.0';
    return {
      ...port,
      ...chooseRoute(
        routing,
        port,
        old?.find((link) => link.address === address),
      ),
      address,
    };
  });
  const links = withInnerPorts(
    routed.map(({ protocol, family, address, listen, to, relay, near, far, via }, index) => ({
      ...{ protocol, family, address, to, relay, near, far, via },
      listen: hostPorts[index] ?? Number(listen),
    })),
    facts,
    seed,
    before,
  );

  const isAlias = spec.kind === 'alias';
  const [takenPorts, aliasNotes] = isAlias
    ? portsToTake(facts, links, sameSubject?.takenPorts ?? [])
    : [[], []];
  for (const port of takenPorts) {
    const holder = holderOf(port);
    if (holder) throw new PortInUseError(port, holder, 'use `portside redirect`');
  }
  const toStop = isAlias ? (subject?.replicas ?? []).filter(isActive).map(({ name }) => name) : [];
  const record: SessionRecord = {
    ...bareRecord(same ? { ...declaration, spec: same.spec } : declaration),
    subject: subject?.reference ?? null,
    destination: 'reference' in end ? (end.reference ?? null) : null,
    attachments:
      spec.ports === 'auto' || links.some(({ near }) => near === 'network') ? attachments : [],
    takenPorts,
    stopped: unique([...(sameSubject?.stopped ?? []), ...toStop]).sort(),
  };
  refuseConflicts({ ...record, links }, facts);
  return { record, links, notes: [...aliasNotes, ...routeNotes(spec, facts, routed)] };
}

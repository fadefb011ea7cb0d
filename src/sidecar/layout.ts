import { intakeOf } from '../intakes';
import type { ResolvedSpec } from '../kinds/kind';
import { allowRules, chain } from '../kinds/nft';
import {
  baseDefinition,
  CALLER_GROUP,
  HOP_GROUP,
  imageOf,
  type Definition,
  type Place,
} from '../model/definition';
import {
  farEndRole,
  insideRole,
  isFarEndRole,
  isInsideRole,
  nearEndRole,
  PLACEHOLDER,
  roleSuffix,
} from '../model/roles';
import {
  hostPortsOf,
  jobRecord,
  recordOf,
  type NewSidecar,
  type Route,
  type Session,
} from '../model/session';
import { networksNamed } from '../model/snapshot';
import { isPortless } from '../model/spec';
import { nearEndOnlyListens, ALL_RELAYS, requiredRelay, sharedNameOf, sysctlsFor } from '../relays';
import { SHARED, sharedMount, type Relay, type RelayJob } from '../relays/relay';
import { digest, groupBy, uniqueBy } from '../util/collections';
import { supervisorFor } from './supervisor';

type Part = Pick<NewSidecar, 'role' | 'routes' | 'definition'>;

export function sessionVolume(id: string): string {
  return `portside-${id}`;
}

function mountsOf({ id, spec }: Session, routes: Route[]): Definition['mounts'] {
  const shared = sharedNameOf({ spec, routes });
  if (shared) return sharedMount(shared);
  const shares =
    routes.some(({ near, far }) => far && near !== 'local') || (spec.tls ?? spec.to_tls);
  return shares ? [{ volume: sessionVolume(id), path: SHARED }] : [];
}

/**
 * Returns the definition of a sidecar that runs the job's relays. `first` is the directives that go before the
 * relays' own.
 */
function supervised(job: RelayJob, place: Place, first: string[][] = []): Definition {
  const { resolved, session, routes } = job;
  const share = (relay: Relay): Route[] => routes.filter((route) => route.relay === relay.name);
  // A link is needed with no routes too, since its silence tells that the user's machine has gone.
  const relays = ALL_RELAYS.filter(
    (relay) => share(relay).length > 0 || relay === requiredRelay(session.spec),
  );
  const others = job.end === 'near' ? intakeOf(session.spec).programs : [];
  const programs = [...relays, ...others];
  const directives = [
    ...first,
    ...relays.flatMap((relay) => relay.directives({ ...job, routes: share(relay) })),
    ...others.flatMap((each) => each.directives(job)),
  ];
  const verbs = directives.map(([verb]) => verb);
  // BusyBox opens a packet socket to change a hardware address.
  const borrows = verbs.includes('borrow');
  const changesNetwork = borrows || verbs.includes('rules') || verbs.includes('own');
  const bindsLow =
    job.end === 'near' && place.type === 'host' && routes.some(({ inner }) => inner < 1024);
  const privileges = programs.flatMap((program) => program.privileges?.(session.spec) ?? []);
  const devices = privileges.flatMap((each) => each.devices ?? []);
  return {
    image: imageOf(resolved),
    place,
    script: supervisorFor(programs),
    args: uniqueBy(directives, (directive) => directive.join('\0')).flat(),
    environment: Object.fromEntries(
      programs.flatMap((program) => Object.entries(program.environment ?? {})),
    ),
    mounts: mountsOf(session, routes),
    capabilities: [
      ...(changesNetwork ? ['NET_ADMIN'] : []),
      ...(borrows ? ['NET_RAW'] : []),
      ...(bindsLow ? ['NET_BIND_SERVICE'] : []),
      ...privileges.flatMap((each) => each.capabilities ?? []),
    ],
    ...(devices.length > 0 && { devices }),
    maxProcesses: 8192 + 4 * routes.length,
  };
}

function callsDockerName({ kind, destination }: ResolvedSpec): boolean {
  if (destination.type === 'address' && destination.network) return true;
  return destination.type === 'containers' || kind.discovery !== undefined;
}

/** A listening sidecar with a network namespace of its own. */
function networkFront(job: RelayJob, onBridge: boolean): Definition {
  const { resolved, session, routes } = job;
  const { kind, snapshot } = resolved;
  const { attachments, spec, takenPorts } = session;
  const names = onBridge ? ['bridge'] : attachments.map(({ network }) => network);
  const hasIpv6 = networksNamed(snapshot, names).some(({ ipv6 }) => ipv6);
  const guard = chain(
    'guard',
    'type filter hook prerouting priority -150',
    allowRules(spec, routes, 'iifname != "lo"'),
  );
  const place: Place = onBridge ? { type: 'bridge' } : { type: 'networks', attachments };
  const first = [
    ...(spec.allow ? [['rules', `table inet portside_allow { ${guard} }`]] : []),
    ...(spec.borrowed ?? []).map(({ address, mac }) => ['borrow', address, mac, SHARED]),
  ];
  return {
    ...supervised({ ...job, hasIpv6 }, place, first),
    published:
      kind.listens === 'host'
        ? routes.flatMap((route) =>
            hostPortsOf(route).map((port) => ({ ...port, containerPort: route.inner })),
          )
        : takenPorts,
    // Callers may have learnt the sidecar's hardware address before it takes the service's, so the kernel must tell them.
    sysctls: {
      ...sysctlsFor(routes),
      ...(spec.borrowed && { 'net.ipv4.conf.all.arp_notify': '1' }),
    },
    // On Podman the setting would replace the resolver for container names too.
    localDnsOnly:
      !onBridge &&
      !snapshot.platform.isPodman &&
      !nearEndOnlyListens(routes) &&
      callsDockerName(resolved) &&
      routes.every(({ inner }) => inner !== 53),
  };
}

function nearParts(job: RelayJob, near: Route['near']): Part[] {
  const { resolved, session, routes } = job;
  const { kind, target } = resolved;
  if (near === 'local') return [];
  if (near === 'shared') {
    // The shared container listens on the host, so a sidecar is needed only for names on networks.
    if (!session.attachments.some(({ aliases }) => aliases.length > 0)) return [];
    return [
      {
        role: nearEndRole('network'),
        routes,
        definition: { ...networkFront(job, false), published: [] },
      },
    ];
  }
  if (near !== 'inside') {
    const definition =
      near === 'host' ? supervised(job, { type: near }) : networkFront(job, near === 'bridge');
    return [{ role: nearEndRole(near), routes, definition }];
  }
  const inside = { ...job, hasIpv6: target.sockets.hasIpv6Loopback };
  return target.diverted.map(({ id, name }) => {
    const definition = supervised(
      inside,
      { type: 'container', id },
      intakeOf(session.spec).divert?.(session, routes) ?? kind.divert?.(session, routes),
    );
    return { role: insideRole(name), routes, definition };
  });
}

function farEnd(job: RelayJob, far: NonNullable<Route['far']>): Definition {
  const { destination, target, snapshot } = job.resolved;
  const within = destination.type === 'containers' ? destination.replicas : [];
  if (far === 'host' || far === 'bridge') return supervised(job, { type: far });
  if (far !== 'network') {
    const [first] = far === 'container' ? within : target.diverted;
    const definition = supervised(job, { type: 'container', id: first?.id ?? '' });
    const isCaller = job.routes.some(({ asCaller }) => asCaller);
    if (isCaller) return { ...definition, group: CALLER_GROUP };
    const callsContainer = far === 'container' && !job.resolved.kind.discovery;
    return callsContainer ? { ...definition, group: HOP_GROUP } : definition;
  }
  // Only the near end answers to the aliases.
  const attachments = job.session.attachments.map(({ network }) => ({ network, aliases: [] }));
  return {
    ...supervised(job, { type: 'networks', attachments }),
    sysctls: { 'net.ipv4.ip_forward': '0' },
    localDnsOnly: !snapshot.platform.isPodman && callsDockerName(job.resolved),
  };
}

function farParts(job: RelayJob): Part[] {
  const ends = groupBy(
    job.routes.filter(({ far }) => far),
    ({ far }) => far,
  );
  return [...ends].flatMap(([far, routes]) =>
    far
      ? {
          role: farEndRole(far, ends.size > 1),
          routes,
          definition: farEnd({ ...job, routes, end: 'far' }, far),
        }
      : [],
  );
}

export function isFarEnd({ role }: Pick<Part, 'role'>): boolean {
  return isFarEndRole(role);
}

/** Adds a sidecar's record, and a hash of its job and its scripts. */
function toSidecar(whole: Session, part: Part, peers: string[], routes: Route[]): NewSidecar {
  const session = recordOf(whole);
  const { id, target, stopped, addresses, takenPorts } = session;
  const job =
    !isFarEnd(part) && nearEndOnlyListens(part.routes)
      ? [id, target, stopped, addresses, takenPorts]
      : [jobRecord(session), routes];
  return { ...part, session, peers, routes, hash: digest([job, part.definition, peers]) };
}

/** The sidecars that carry a session's routes. */
export function layOut(resolved: ResolvedSpec, session: Session, inside: Route[]): NewSidecar[] {
  const jobOf = (routes: Route[]): RelayJob => ({
    resolved,
    session,
    routes,
    end: 'near',
    hasIpv6: false,
  });
  if (isPortless(session.spec)) {
    if (resolved.kind.listens === 'target') {
      return nearParts(jobOf([]), 'inside').map((part) => toSidecar(session, part, [], []));
    }
    // This sidecar only keeps the service's names and addresses from other containers.
    return nearParts(jobOf([]), 'network').map((part) => toSidecar(session, part, [part.role], []));
  }
  // With `auto` each port or batch has sidecars of its own, so that one can come or go while the rest stay.
  const groups = groupBy(session.routes, (route) =>
    session.spec.ports === 'auto' ? roleSuffix(route) : '',
  );
  return [...groups].flatMap(([suffix, group]) => {
    const parts = [
      ...[...groupBy([...group, ...inside], ({ near }) => near)].flatMap(([near, same]) =>
        nearParts(jobOf(same), near),
      ),
      ...farParts(jobOf(group)),
    ].map((part) => ({ ...part, role: part.role + suffix }));
    const peers = parts.map(({ role }) => role).filter((role) => !isInsideRole(role));
    return parts.map((part) => toSidecar(session, part, peers, group));
  });
}

export function placeholder(session: Session): NewSidecar {
  const definition = { ...baseDefinition(imageOf(session)), mounts: mountsOf(session, []) };
  return toSidecar(session, { role: PLACEHOLDER, routes: [], definition }, [], []);
}

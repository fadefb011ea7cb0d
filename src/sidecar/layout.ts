import type { ResolvedSpec } from '../kinds/kind';
import { digest, groupBy, uniqueBy } from '../model/collections';
import { idle, type Definition, type Place } from '../model/definition';
import { allowRules, chain } from '../model/nft';
import {
  hostPortOf,
  PLACEHOLDER,
  recordOf,
  type NewSidecar,
  type Route,
  type Session,
} from '../model/session';
import { networksNamed } from '../model/snapshot';
import { imageOf } from '../model/spec';
import { relayNamed, RELAYS } from '../relays';
import { SHARED, type Leg, type Relay } from '../relays/relay';
import { supervisorFor } from './supervisor';

type Part = Pick<NewSidecar, 'role' | 'routes' | 'definition'>;

export function sessionVolume(id: string): string {
  return `portside-${id}`;
}

function mountsOf({ id, spec }: Session, routes: Route[]): Definition['mounts'] {
  const shares = routes.some(({ far }) => far) || (spec.tls ?? spec.to_tls);
  return shares ? [{ volume: sessionVolume(id), path: SHARED }] : [];
}

/** `first` is the directives that go before the relays' own. */
function supervised(leg: Leg, place: Place, first: string[][] = []): Definition {
  const { resolved, session, routes } = leg;
  const share = (relay: Relay): Route[] => routes.filter((route) => route.relay === relay.name);
  const relays = RELAYS.filter((relay) => share(relay).length > 0);
  const directives = [
    ...first,
    ...relays.flatMap((relay) => relay.directives({ ...leg, routes: share(relay) })),
  ];
  const usesNft = directives.some(([verb]) => verb === 'rules' || verb === 'own');
  const bindsLow =
    leg.end === 'near' && place.type === 'host' && routes.some(({ inner }) => inner < 1024);
  return {
    image: imageOf(resolved),
    place,
    script: supervisorFor(relays),
    args: uniqueBy(directives, (directive) => directive.join('\0')).flat(),
    environment: Object.fromEntries(
      relays.flatMap((relay) => Object.entries(relay.environment ?? {})),
    ),
    mounts: mountsOf(session, routes),
    capabilities: [...(usesNft ? ['NET_ADMIN'] : []), ...(bindsLow ? ['NET_BIND_SERVICE'] : [])],
    maxProcesses: 8192 + 4 * routes.length,
  };
}

/** A listening sidecar with a network namespace of its own. */
function networkFront(leg: Leg, onBridge: boolean): Definition {
  const { resolved, session, routes } = leg;
  const { kind, destination, snapshot } = resolved;
  const { attachments, spec, takenPorts } = session;
  const names = onBridge ? ['bridge'] : attachments.map(({ network }) => network);
  const hasIpv6 = networksNamed(snapshot, names).some(({ ipv6 }) => ipv6);
  const guard = chain(
    'guard',
    'type filter hook prerouting priority -150',
    allowRules(spec, routes),
  );
  const place: Place = onBridge ? { type: 'bridge' } : { type: 'networks', attachments };
  const isDockerName =
    destination.type === 'containers' ||
    (destination.type === 'address' && Boolean(destination.network));
  const forwards = routes.some(({ relay }) => relayNamed(relay)?.routesPackets);
  return {
    ...supervised(
      { ...leg, hasIpv6 },
      place,
      spec.allow && [['rules', `table inet portside_allow { ${guard} }`]],
    ),
    published:
      kind.listens === 'host'
        ? routes.map((route) => ({ ...hostPortOf(route), containerPort: route.inner }))
        : takenPorts,
    sysctls: {
      'net.ipv4.ip_forward': forwards ? '1' : '0',
      'net.ipv4.ip_unprivileged_port_start': '0',
    },
    // On Podman the setting would replace the resolver for container names too.
    localDnsOnly:
      !onBridge &&
      !snapshot.platform.isPodman &&
      isDockerName &&
      routes.every(({ inner }) => inner !== 53),
  };
}

function nearParts(leg: Leg, near: Route['near']): Part[] {
  const { resolved, session, routes } = leg;
  const { kind, target } = resolved;
  if (near !== 'inside') {
    const definition =
      near === 'host' ? supervised(leg, { type: near }) : networkFront(leg, near === 'bridge');
    return [{ role: near === 'network' ? 'front' : `front-${near}`, routes, definition }];
  }
  const inside = { ...leg, hasIpv6: target.sockets.hasIpv6Loopback };
  return target.entered.map(({ id, name }) => {
    const definition = supervised(
      inside,
      { type: 'container', id },
      kind.divert?.(session, routes),
    );
    return { role: `in-${name}`, routes, definition };
  });
}

function farEnd(leg: Leg, far: NonNullable<Route['far']>): Definition {
  const { destination, snapshot } = leg.resolved;
  const id = destination.type === 'containers' ? destination.replicas[0].id : '';
  if (far !== 'network')
    return supervised(leg, far === 'container' ? { type: far, id } : { type: far });
  return {
    ...supervised(leg, { type: 'networks', attachments: leg.session.attachments }),
    sysctls: { 'net.ipv4.ip_forward': '0' },
    localDnsOnly: !snapshot.platform.isPodman,
  };
}

function farPart(leg: Leg, far: NonNullable<Route['far']>): Part {
  return { role: 'back', routes: leg.routes, definition: farEnd({ ...leg, end: 'far' }, far) };
}

/** The hash takes in the scripts. It leaves out the certificate, which is made as the sidecar is. */
function toSidecar(whole: Session, part: Part, peers: string[], routes: Route[]): NewSidecar {
  const session = recordOf(whole);
  const hash = digest([{ ...session, certificate: null }, part.definition, peers, routes]);
  return { ...part, session, peers, routes, hash };
}

/** The sidecars that carry a session's routes. */
export function layOut(resolved: ResolvedSpec, session: Session, inside: Route[]): NewSidecar[] {
  const legOf = (routes: Route[]): Leg => ({
    resolved,
    session,
    routes,
    end: 'near',
    hasIpv6: false,
  });
  // With `auto` each port or batch has sidecars of its own, so that one can come or go while the rest stay.
  const groups = groupBy(session.routes, ({ protocol, to, batch }) =>
    session.spec.ports === 'auto' ? `-${batch ?? `${protocol}${to}`}` : '',
  );
  return [...groups].flatMap(([suffix, group]) => {
    const parts = [
      ...[...groupBy([...group, ...inside], ({ near }) => near)].flatMap(([near, same]) =>
        nearParts(legOf(same), near),
      ),
      ...[...groupBy(group, ({ far }) => far)].flatMap(([far, same]) =>
        far ? farPart(legOf(same), far) : [],
      ),
    ].map((part) => ({ ...part, role: part.role + suffix }));
    const peers = parts.map(({ role }) => role).filter((role) => !role.startsWith('in-'));
    return parts.map((part) => toSidecar(session, part, peers, group));
  });
}

export function placeholder(session: Session): NewSidecar {
  const definition = { ...idle(imageOf(session)), mounts: mountsOf(session, []) };
  return toSidecar(session, { role: PLACEHOLDER, routes: [], definition }, [], []);
}

import { digest, groupBy, uniqueBy } from '../model/collections';
import type { Definition, Place } from '../model/definition';
import type { PublishedPort } from '../model/inventory';
import { PLACEHOLDER, type Link, type SessionRecord, type SidecarRecord } from '../model/session';
import { listensOnHost } from '../model/spec';
import { networksNamed, type Facts, type Wiring } from './facts';
import connect from './image/connect.sh?raw';
import supervisor from './image/supervisor.sh?raw';
import { allowDirectives, kernelDirectives, redirectDirective } from './nft';
import { farRelay, nearRelays, SHARED } from './socat';

export interface Blueprint extends Omit<SidecarRecord, 'byController' | 'origin'> {
  definition: Definition;
}

type Shape = Omit<Definition, 'image'>;
type Part = Pick<Blueprint, 'role' | 'links'> & { definition: Shape };

export function sessionVolume(id: string): string {
  return `portside-${id}`;
}

function supervised(
  record: SessionRecord,
  place: Place,
  links: Link[],
  directives: string[][],
): Shape {
  const { spec } = record;
  const shares = links.some(({ far }) => far) || (spec.tls ?? spec.to_tls);
  const usesNft = directives.some(([verb]) => verb === 'rules' || verb === 'own');
  return {
    place,
    script: supervisor,
    args: uniqueBy(directives, (directive) => directive.join('\0')).flat(),
    environment: { PORTSIDE_CONNECT: connect },
    mounts: shares ? [{ volume: sessionVolume(record.id), path: SHARED }] : [],
    capabilities: usesNft ? ['NET_ADMIN'] : [],
    maxProcesses: 8192 + 4 * links.length,
  };
}

function socatDirectives(record: SessionRecord, links: Link[], hasIpv6: boolean): string[][] {
  return links.flatMap((link) => (link.relay === 'socat' ? nearRelays(record, link, hasIpv6) : []));
}

function hostFront(record: SessionRecord, links: Link[]): Shape {
  const definition = supervised(
    record,
    { type: 'host' },
    links,
    socatDirectives(record, links, false),
  );
  const bindsLow = links.some(({ inner }) => inner < 1024);
  return { ...definition, capabilities: bindsLow ? ['NET_BIND_SERVICE'] : [] };
}

/** A listening sidecar with a network namespace of its own. */
function networkFront(record: SessionRecord, links: [Link, ...Link[]], facts: Facts): Shape {
  const { attachments, spec } = record;
  const onBridge = links[0].near === 'bridge';
  const names = onBridge ? ['bridge'] : attachments.map(({ network }) => network);
  const isDockerName =
    facts.end.type === 'containers' || (facts.end.type === 'address' && Boolean(facts.end.network));
  const kernel = links.filter(({ relay }) => relay === 'kernel');
  const directives = [
    ...allowDirectives(record, links),
    ...kernelDirectives(kernel),
    ...socatDirectives(
      record,
      links,
      networksNamed(facts, names).some(({ ipv6 }) => ipv6),
    ),
  ];
  const place: Place = onBridge ? { type: 'bridge' } : { type: 'networks', attachments };
  const published = links.map(({ protocol, address, listen, inner }): PublishedPort => ({
    protocol,
    address,
    port: listen,
    containerPort: inner,
  }));
  return {
    ...supervised(record, place, links, directives),
    published: listensOnHost(spec) ? published : record.takenPorts,
    sysctls: {
      'net.ipv4.ip_forward': kernel.length > 0 ? '1' : '0',
      'net.ipv4.ip_unprivileged_port_start': '0',
    },
    // On Podman the setting would replace the resolver for container names too.
    localDnsOnly:
      !onBridge &&
      !facts.platform.isPodman &&
      isDockerName &&
      links.every(({ inner }) => inner !== 53),
  };
}

function insideParts(record: SessionRecord, links: Link[], facts: Facts): Part[] {
  const hasIpv6 = facts.subject?.sockets.hasIpv6Loopback ?? false;
  return (facts.subject?.replicas ?? []).map(({ id, name }) => {
    const directives = [
      redirectDirective(record, links),
      ...socatDirectives(record, links, hasIpv6),
    ];
    const definition = supervised(record, { type: 'container', id }, links, directives);
    return { role: `in-${name}`, links, definition };
  });
}

function nearParts(record: SessionRecord, links: Link[], facts: Facts): Part[] {
  return [...groupBy(links, ({ near }) => near)].flatMap(([near, same]): Part[] => {
    if (near === 'inside') return insideParts(record, same, facts);
    const definition =
      near === 'host' ? hostFront(record, same) : networkFront(record, same, facts);
    return [{ role: near === 'network' ? 'front' : `front-${near}`, links: same, definition }];
  });
}

function farParts(record: SessionRecord, links: Link[], { end }: Facts): Part[] {
  return [...groupBy(links, ({ far }) => far)].flatMap(([far, same]): Part[] => {
    if (!far) return [];
    const id = end.type === 'containers' ? end.replicas[0].id : '';
    const place: Place = far === 'container' ? { type: far, id } : { type: far };
    const directives = same.map((link) => farRelay(record, link));
    return [{ role: 'back', links: same, definition: supervised(record, place, same, directives) }];
  });
}

function blueprint(
  session: SessionRecord,
  image: string,
  part: Part,
  peers: string[],
  links: Link[],
): Blueprint {
  const definition = { ...part.definition, image };
  const hash = digest([session, definition, peers, links]);
  return { ...part, definition, session, peers, links, hash };
}

/** The sidecars that carry a session's links. */
export function layOut({ record, links }: Wiring, facts: Facts): Blueprint[] {
  // With `auto` each port has sidecars of its own, so that one can come or go while the rest stay.
  const groups = groupBy(links, ({ protocol, to }) =>
    record.spec.ports === 'auto' ? `-${protocol}${to}` : '',
  );
  return [...groups].flatMap(([suffix, group]) => {
    const parts = [...nearParts(record, group, facts), ...farParts(record, group, facts)].map(
      (part) => ({ ...part, role: part.role + suffix }),
    );
    const peers = parts.map(({ role }) => role).filter((role) => !role.startsWith('in-'));
    return parts.map((part) => blueprint(record, facts.image, part, peers, group));
  });
}

export function placeholder(record: SessionRecord, image: string): Blueprint {
  const { mounts } = supervised(record, { type: 'none' }, [], []);
  const definition: Shape = { place: { type: 'none' }, script: '', args: [], mounts };
  return blueprint(record, image, { role: PLACEHOLDER, links: [], definition }, [], []);
}

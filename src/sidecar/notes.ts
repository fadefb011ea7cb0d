import { uniqueBy } from '../model/collections';
import { isRunning } from '../model/inventory';
import { isService } from '../model/listeners';
import { nearTarget, shortName } from '../model/lookup';
import { formatPort, type HostPort, type PortRequest } from '../model/ports';
import { listensOnHost } from '../model/spec';
import type { SessionSpec } from '../model/spec-schema';
import { parseTarget } from '../model/targets';
import { some } from '../model/text';
import { networksNamed, type Facts } from './facts';
import { strangerAnswering } from './names';
import type { Route } from './relay';
import { listenersFor } from './route';

// What the user should know of a session that starts, most of all where it is probably a slip.

type Note = string | false | undefined;
type Port = Omit<HostPort, 'address'>;

function list(ports: Port[]): string {
  const labels = ports.map(({ port, protocol }) => formatPort(port, protocol));
  return some(uniqueBy(labels, String));
}

function sentences(...parts: Note[]): string {
  return parts.filter(Boolean).join(' ');
}

/** `side` is the side of the mappings that is the container's. */
function likelyMeant(silent: PortRequest[], open: Port[], side: 'listen' | 'to'): Note {
  const swapped = silent.find((request) =>
    open.some(({ port }) => port === request[side === 'to' ? 'listen' : 'to']),
  );
  if (swapped && swapped.listen !== swapped.to && typeof swapped.listen === 'number')
    return `Did you mean ${swapped.to}:${formatPort(swapped.listen, swapped.protocol)}?`;
  return open.length > 0 && `It has ${list(open)}.`;
}

function subjectNotes(spec: SessionSpec, facts: Facts, requests: PortRequest[]): Note[] {
  const { subject, containers, aliasAttachments } = facts;
  if (!subject) return [];
  const target = parseTarget(spec.target ?? '');
  const [first] = subject.replicas;
  const networks = aliasAttachments.map(({ network }) => network);
  const closed = networksNamed(facts, networks).find(({ isolating }) => isolating);
  const apart = closed && `The network ${closed.name} lets no container call another.`;
  if (!first) {
    const isNew = `${target.name} is a new name: no container there has it.`;
    return [sentences(isNew, nearTarget(containers, target)), apart];
  }
  const listening = subject.sockets.listeners.filter(isService);
  const open = listening.length > 0 ? listening : first.declaredPorts;
  const silent = requests.filter(
    ({ listen, protocol }) => !open.some((own) => own.port === listen && own.protocol === protocol),
  );
  const ports = list(silent.map(({ listen, protocol }) => ({ port: Number(listen), protocol })));
  const stranger = strangerAnswering(target.name, networks, subject.replicas, {
    neighbours: facts.neighbours.filter(isRunning),
    otherSessions: [],
  });
  return [
    silent.length > 0 &&
      (open.length > 0 || subject.replicas.some(isRunning)) &&
      sentences(
        `Nothing listens on ${ports} in ${target.name}, so its callers may use another port.`,
        likelyMeant(silent, open, 'listen'),
      ),
    stranger && `${stranger} answers to the name ${target.name} too, and still gets its share.`,
    apart,
  ];
}

function destinationNotes(spec: SessionSpec, facts: Facts, requests: PortRequest[]): Note[] {
  const { end, platform, containers } = facts;
  if (end.type === 'host') return [!end.gateway && platform.hostAdvice];
  if (end.type === 'address' && !end.network && !end.host.includes('.')) {
    const near = nearTarget(containers, { type: 'any', name: end.host });
    return [
      near && `${end.host} is no container or service, so it is taken as a host name. ${near}`,
    ];
  }
  if (end.type !== 'containers') return [];
  const open = end.sockets.listeners.filter(isService);
  const silent = requests.filter((request) => !listenersFor(spec, end, request)[0]);
  const ports = list(silent.map(({ to, protocol }) => ({ port: to, protocol })));
  const udp = open.filter(({ protocol }) => protocol === 'udp');
  return [
    silent.length > 0 &&
      sentences(
        `Nothing listens on ${ports} in ${shortName(end.reference)} yet. It will work once something does.`,
        likelyMeant(silent, open, 'to'),
      ),
    !Array.isArray(spec.ports) &&
      (spec.tls ?? spec.to_tls) &&
      udp[0] &&
      `${list(udp)} is left out, since TLS needs TCP.`,
  ];
}

/** `isNew` is false for a mend, when an alias's service no longer shows what it listened on. */
export function notesOn(
  spec: SessionSpec,
  facts: Facts,
  routed: (PortRequest & Route)[],
  isNew: boolean,
): string[] {
  const bySocat = spec.kind === 'listen' ? [] : routed.filter(({ obstacle }) => obstacle);
  const ports = list(bySocat.map(({ to, protocol }) => ({ port: to, protocol })));
  return [
    ...(isNew ? subjectNotes(spec, facts, routed) : []),
    ...destinationNotes(spec, facts, routed),
    bySocat[0] &&
      `${ports} uses socat (${bySocat[0].obstacle ?? ''}): each datagram starts a process and leaves from a new source port.`,
    listensOnHost(spec) &&
      routed.some(({ protocol }) => protocol === 'udp') &&
      facts.platform.udpAdvice,
  ].filter((note) => typeof note === 'string');
}

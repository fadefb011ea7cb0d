import { bracketed, isLoopback, isWildcard } from '../model/addresses';
import { unique } from '../model/collections';
import { shortName } from '../model/lookup';
import { bindAddress } from '../model/ports';
import type { Health, Link, Session } from '../model/session';
import { listensOnHost, requestedPorts } from '../model/spec';

interface PortView {
  protocol: string;
  address: string;
  /** Null while a session that takes any free port waits for its target. */
  listen: number | null;
  to: number | null;
  relay: string;
}

function portsOf({ spec, links }: Session): PortView[] {
  const to = (port: number): number | null => (spec.kind === 'listen' ? null : port);
  if (links.length > 0) {
    return links.map((link) => ({
      protocol: link.protocol,
      address: link.address,
      listen: link.listen,
      to: to(link.to),
      relay: link.relay,
    }));
  }
  return (requestedPorts(spec) ?? []).map((request) => ({
    protocol: request.protocol,
    address: listensOnHost(spec) ? bindAddress(request) : '0.0.0.0',
    listen: typeof request.listen === 'number' ? request.listen : null,
    to: to(request.to),
    relay: spec.relay ?? 'socat',
  }));
}

function targetOf({ spec }: Session): string | null {
  return spec.target ? shortName(spec.target) : null;
}

function destinationOf(session: Session): string | null {
  const { to } = session.spec;
  return to ? shortName(to) : targetOf(session);
}

/** The shape of `--json`. Fields may be added, never changed. */
export function sessionJson(session: Session, { state, reason }: Health): object {
  const { id, name, spec, source, set, certificate } = session;
  return {
    ...{ id, name, kind: spec.kind, source, set },
    ...{ target: targetOf(session), destination: destinationOf(session), state, reason },
    ports: portsOf(session),
    ...(certificate && { fingerprint: certificate }),
  };
}

function follows(port: PortView, previous: PortView): boolean {
  const isNext = (key: 'listen' | 'to'): boolean =>
    port[key] === (previous[key] === null ? null : previous[key] + 1);
  return port.address === previous.address && isNext('listen') && isNext('to');
}

/** `127.0.0.1:8080 -> web:80`, with runs of ports as ranges. */
export function portLines(session: Session): string[] {
  const runs: { first: PortView; last: PortView }[] = [];
  for (const port of portsOf(session)) {
    const run = runs.findLast(({ last }) => last.protocol === port.protocol);
    if (run && follows(port, run.last)) run.last = port;
    else runs.push({ first: port, last: port });
  }
  return runs.map(({ first, last }) => {
    const span = (key: 'listen' | 'to'): string =>
      unique([first[key] ?? 'any', last[key] ?? 'any']).join('-');
    const from = listensOnHost(session.spec) ? bracketed(first.address) : (targetOf(session) ?? '');
    const to =
      first.to === null ? 'log' : `${bracketed(destinationOf(session) ?? '')}:${span('to')}`;
    return `${from}:${span('listen')}${first.protocol === 'udp' ? '/udp' : ''} -> ${to}`;
  });
}

export function routeOf({ spec, destination }: Session, link: Link): string {
  const toHost =
    !destination && spec.kind !== 'listen' && (link.via === null || isLoopback(link.via));
  const onward = toHost ? 'to host' : link.far ? 'hop' : 'direct';
  return spec.kind === 'redirect' ? `redirect, then ${onward}` : onward;
}

/** With a remote engine, the ports are not where the user sits. */
export function remoteNote(session: Session, remoteHost: string | null): string | undefined {
  if (!remoteHost || !listensOnHost(session.spec)) return undefined;
  const isReachable = session.links.some(({ address }) => isWildcard(address));
  const advice =
    session.spec.kind === 'expose' && !isReachable
      ? ' To open it here, use `portside expose --local`.'
      : '';
  return `The port is open on the remote host ${remoteHost}, not on this machine.${advice}`;
}

import { quote } from '../util/text';
import { addressesOverlap, bracketed, familyOf, normalAddress, type Family } from './addresses';
import { InvalidError } from './errors';

export const MAX_PORTS = 1000;

export type Protocol = 'tcp' | 'udp';

export interface PortRange {
  first: number;
  last: number;
}

/** One port and protocol that the user asked for. */
export interface PortRequest {
  protocol: Protocol;
  family?: Family;
  address?: string;
  /** A number, or where to take a free port from. */
  listen: number | PortRange | 'any';
  to: number;
}

/**
 * Ports for relays inside a container. They lie above Linux's ephemeral range, where neither clients nor servers
 * go by themselves.
 */
export const PRIVATE_PORTS: PortRange = { first: 61000, last: 65399 };

/** Where a splitter listens, inside a user's container. */
export const SPLITTER_PORTS: PortRange = { first: 65400, last: 65499 };

/**
 * The range that free host ports are picked from. It lies below Linux's ephemeral range, so that no outgoing
 * connection takes one during a restart.
 */
export const FREE_PORTS: PortRange = { first: 20000, last: 32767 };

/** Release 0.2.0 gave this port to the alias of a service that has none, and its sessions may still run. */
export const DISCARD_PORT = 9;

export interface Port {
  protocol: Protocol;
  port: number;
}

export interface HostPort extends Port {
  address: string;
}

const FORMS = 'Write [ADDRESS:]LISTEN:TO[/PROTOCOL], as in 8080:80, :80 or 0.0.0.0:53:53/udp.';

export function parseProtocol(text: string): { protocols: Protocol[]; family?: Family } {
  const word = text.trim().toLowerCase();
  if (word === 'tcp+udp' || word === 'udp+tcp') return { protocols: ['tcp', 'udp'] };
  const [, protocol, family] = /^(tcp|udp)([46])?$/.exec(word) ?? [];
  if (!protocol) {
    const hint = 'Use tcp, udp, tcp4, tcp6, udp4, udp6 or tcp+udp.';
    throw new InvalidError(`unknown protocol ${quote(text)}`, hint);
  }
  const protocols: Protocol[] = [protocol === 'tcp' ? 'tcp' : 'udp'];
  return family ? { protocols, family: family === '4' ? 4 : 6 } : { protocols };
}

function parseRange(text: string, whole: string): PortRange {
  const [, start, end] = /^(\d+)(?:\s*-\s*(\d+))?$/.exec(text) ?? [];
  if (!start) {
    const asAddress = normalAddress(text) && `An address needs both ports, as in ${text}:8080:80.`;
    throw new InvalidError(`${quote(whole)} is not a port mapping`, asAddress ?? FORMS);
  }
  const range = { first: Number(start), last: Number(end ?? start) };
  if (range.first < 1 || Math.max(range.first, range.last) > 65535) {
    throw new InvalidError(`port ${text} is out of range`, 'Ports run from 1 to 65535.');
  }
  if (range.last < range.first) {
    throw new InvalidError(`the range ${text} runs backwards`, 'Write the lower port first.');
  }
  return range;
}

function parseAddress(text: string, family: Family | undefined): string {
  const address = normalAddress(text);
  if (!address) throw new InvalidError(`${quote(text)} is not an IP address`, FORMS);
  if (family && familyOf(address) !== family) {
    const hint = 'Drop the digit from the protocol, or change the address.';
    throw new InvalidError(`${address} is not an IPv${family} address`, hint);
  }
  return address;
}

function size({ first, last }: PortRange): number {
  return last - first + 1;
}

export function tooManyPorts(): InvalidError {
  return new InvalidError(
    `a session takes at most ${MAX_PORTS} ports`,
    'Split them over several sessions.',
  );
}

function parseMapping(mapping: string, room: number): PortRequest[][] {
  const [ports = '', suffix, ...extra] = mapping.split('/');
  if (extra.length > 0) throw new InvalidError(`${quote(mapping)} is not a port mapping`, FORMS);
  const { protocols, family } = parseProtocol(suffix?.trim() || 'tcp');
  const parts = ports.split(':').map((part) => part.trim());
  const right = parts.pop() ?? '';
  const left = parts.pop() ?? right;
  const host = parts.join(':');

  const to = parseRange(right, mapping);
  const listen = /^0*$/.test(left) ? undefined : parseRange(left, mapping);
  const address = host ? parseAddress(host, family) : undefined;
  if (listen && size(to) > 1 && size(listen) !== size(to)) {
    const hint = `${left} has ${size(listen)} and ${right} has ${size(to)}; make them the same length.`;
    throw new InvalidError(`the port ranges in ${quote(mapping)} are of unequal length`, hint);
  }
  if (size(to) > room) throw tooManyPorts();
  const listenAt = (offset: number): PortRequest['listen'] => {
    if (!listen) return 'any';
    return size(listen) > size(to) ? listen : listen.first + offset;
  };
  return Array.from({ length: size(to) }, (_, offset) =>
    protocols.map((protocol) => ({
      protocol,
      ...(family && { family }),
      ...(address && { address }),
      listen: listenAt(offset),
      to: to.first + offset,
    })),
  );
}

/** Items end at a comma, a semicolon or a line's end. A block of lines may have comments and dashes. */
export function splitList(items: readonly string[]): string[] {
  return items
    .flatMap((item) => item.replace(/(^|\s)#.*|^[ \t]*- /gm, '$1').split(/[,;\n]/))
    .map((part) => part.trim())
    .filter(Boolean);
}

/** Like `splitList`, but a space between two mappings separates them too. `80 : 8080` stays one. */
export function splitMappings(items: readonly string[]): string[] {
  return splitList(items).flatMap((item) => item.split(/(?<=\w)\s+(?=[\d[])/));
}

export function parsePorts(items: readonly string[]): PortRequest[] {
  const ports: PortRequest[][] = [];
  for (const mapping of splitList(items)) {
    ports.push(...parseMapping(mapping, MAX_PORTS - ports.length));
  }
  return ports.flat();
}

/** Where a host port binds: loopback, unless the user wrote an address. */
export function bindAddress({ address, family }: PortRequest): string {
  return address ?? (family === 6 ? '::1' : '127.0.0.1');
}

export function portsClash(left: HostPort, right: HostPort): boolean {
  return (
    left.port === right.port &&
    left.protocol === right.protocol &&
    addressesOverlap(left.address, right.address)
  );
}

/** The first free port of a range. The search starts `offset` into it, and wraps around. */
export function firstFree(
  range: PortRange,
  offset: number,
  isFree: (port: number) => boolean,
): number | undefined {
  const size = range.last - range.first + 1;
  for (let step = 0; step < size; step++) {
    const port = range.first + ((offset + step) % size);
    if (isFree(port)) return port;
  }
  return undefined;
}

/** `80` or `53/udp`. */
export function formatPort(port: number, protocol: Protocol): string {
  return protocol === 'tcp' ? String(port) : `${port}/udp`;
}

export function formatHostPort({ address, port, protocol }: HostPort): string {
  return `${bracketed(address)}:${formatPort(port, protocol)}`;
}

/** Reads Docker's `80/tcp`; nothing for SCTP. */
export function parsePortKey(key: string): Port[] {
  const [port, protocol = 'tcp'] = key.split('/');
  return protocol === 'tcp' || protocol === 'udp'
    ? [{ port: parseInt(port ?? '', 10), protocol }]
    : [];
}

/** A port of this machine that the user has named for a service's callers. */
export type NamedPort = Pick<PortRequest, 'protocol' | 'to'>;

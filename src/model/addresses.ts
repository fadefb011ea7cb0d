import { isIPv4, isIPv6, SocketAddress } from 'node:net';
import { groupBy } from '../util/collections';

export type Family = 4 | 6;

export function familyOf(address: string): Family {
  return address.includes(':') ? 6 : 4;
}

function shortest(address: string): string {
  return new SocketAddress({ address, family: 'ipv6' }).address.replace(/^::ffff:(?=\d+\.)/, '');
}

/** The usual spelling of an IP address, with or without brackets; undefined for anything else. */
export function normalAddress(text: string): string | undefined {
  const address = text.replace(/^\[(.*)\]$/, '$1');
  if (familyOf(address) === 4) return isIPv4(address) ? address : undefined;
  return isIPv6(address) && !address.includes('%') ? shortest(address) : undefined;
}

/** Formats 4 or 16 bytes in network order as an address. `isIPv6` is avoided, since its first call takes 7 ms. */
export function addressOfBytes(bytes: Buffer): string {
  if (bytes.length === 4) return bytes.join('.');
  return shortest(bytes.toString('hex').replace(/.{4}(?!$)/g, '$&:'));
}

export function isLoopback(address: string): boolean {
  return address === '::1' || address.startsWith('127.');
}

export function isWildcard(address: string): boolean {
  return address === '0.0.0.0' || address === '::';
}

export function bracketed(host: string): string {
  return familyOf(host) === 6 ? `[${host}]` : host;
}

/** Whether two sockets on one port would clash. */
export function addressesOverlap(left: string, right: string): boolean {
  if (familyOf(left) !== familyOf(right)) return false;
  return left === right || isWildcard(left) || isWildcard(right);
}

/**
 * Whether the text is a host name. Underscores pass, because Docker's resolver serves container names that
 * have them.
 */
export function isHostName(name: string): boolean {
  const labels = name.replace(/\.$/, '').split('.');
  const wellFormed = labels.every((label) => /^(?!-)[\w-]{1,63}(?<!-)$/.test(label));
  return wellFormed && name.length <= 253 && !/^(\d+|0x[\da-f]*)$/i.test(labels.at(-1) ?? '');
}

export function normalCidr(text: string): string | undefined {
  const [, host = '', bits] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const address = normalAddress(host);
  if (!address) return undefined;
  const width = familyOf(address) === 4 ? 32 : 128;
  const prefix = Number(bits ?? width);
  return prefix <= width ? `${address}/${prefix}` : undefined;
}

export function ipv4Number(address: string): number {
  return address.split('.').reduce((sum, part) => sum * 256 + parseInt(part, 10), 0);
}

/** Reads Docker's `NAME:ADDRESS` and `NAME=ADDRESS`. A name may have several addresses. */
export function parseExtraHosts(entries: string[]): Record<string, string[]> {
  const byName = groupBy(entries, (entry) => entry.replace(/[:=].*/, ''));
  return Object.fromEntries(
    [...byName].map(([name, same]) => [name, same.map((entry) => entry.slice(name.length + 1))]),
  );
}

/**
 * Returns why an allow-list cannot work on these addresses, or undefined if it can. Behind Docker's proxy,
 * every client seems to come from the proxy.
 */
export function whyClientsAreHidden(
  addresses: string[],
  hidesAll: boolean = false,
): string | undefined {
  const hidden = addresses.find((each) => hidesAll || isLoopback(each) || familyOf(each) === 6);
  const remedy = hidesAll
    ? 'This engine hides it on every host port. Use a client certificate instead.'
    : 'Listen on an IPv4 address other than loopback, as in 0.0.0.0:8080:80.';
  return (
    hidden &&
    `Docker hides the address of clients that connect to ${hidden}, so they cannot be limited. ${remedy}`
  );
}

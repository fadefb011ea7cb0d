import { isHostName, isLoopback, isWildcard, normalAddress } from './addresses';
import { InvalidError } from './errors';
import { quote } from './text';

export type TargetName =
  { type: 'any' | 'container'; name: string } | { type: 'service'; name: string; project?: string };

/** `address` is a loopback address that `host` does not stand for. */
export interface HostName {
  type: 'host';
  address?: string;
}

export type DestinationName = HostName | { type: 'address'; host: string } | TargetName;

export function isDockerName(name: string | undefined): name is string {
  return /^\w[\w.-]*$/.test(name ?? '');
}

export function parseTarget(text: string): TargetName {
  const parts = text.replace(/^\//, '').split('/');
  const [first = '', second = '', third = ''] = parts;
  if (parts.every(isDockerName)) {
    if (parts.length === 1) return { type: 'any', name: first };
    if (parts.length === 2 && (first === 'container' || first === 'service')) {
      return { type: first, name: second };
    }
    if (parts.length === 3 && first === 'service') {
      return { type: 'service', project: second, name: third };
    }
  }
  throw new InvalidError(
    `${quote(text)} is not a container or service`,
    'Write NAME, container/NAME, service/NAME or service/PROJECT/NAME.',
  );
}

export function parseDestination(text: string): DestinationName {
  if (/^(container|service)\//.test(text)) return parseTarget(text);
  const address = normalAddress(text);
  const meansHost = address
    ? isLoopback(address)
    : /^(host|localhost\.?|host\.docker\.internal)$/i.test(text);
  const isUsual = !address || address === '127.0.0.1' || address === '::1';
  if (meansHost) return isUsual ? { type: 'host' } : { type: 'host', address };
  if (address ? !isWildcard(address) : isHostName(text)) {
    return { type: 'address', host: address ?? text };
  }
  throw new InvalidError(
    `${quote(text)} is not a valid destination or host name`,
    'Write host, container/NAME, service/NAME, a host name or an IP address. The port goes in PORTS.',
  );
}

export function checkSessionName(name: string): void {
  if (/^[\w.-]{1,64}$/.test(name)) return;
  throw new InvalidError(
    `${quote(name)} is not a valid name`,
    'Use 1 to 64 letters, digits, dots, dashes and underscores.',
  );
}

/** A valid session or set name made from any text. */
export function toSessionName(text: string, suffix: string = ''): string {
  const stem = text.replace(/[^\w.-]+/g, '-').replace(/^[-.]+|-+$/g, '') || 'portside';
  return stem.slice(0, 64 - suffix.length) + suffix;
}

export function checkImageName(name: string): void {
  if (!/^\w[\w.:/@-]*$/.test(name)) throw new InvalidError(`${quote(name)} is not an image name`);
}

import { InvalidError } from '../model/errors';
import type { Container } from '../model/inventory';
import { containersOf } from '../model/names';
import { bindAddress, type HostPort } from '../model/ports';
import type { Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import { requestedPorts, type Spec } from '../model/spec';
import { quote } from '../util/text';
import { alias } from './alias';
import { expose } from './expose';
import { fault } from './fault';
import { forward } from './forward';
import type { Kind } from './kind';
import { listen } from './listen';
import { neighboursKind } from './neighbours';
import { redirect } from './redirect';
import { serve } from './serve';

/** The kinds that users can ask for. */
export const KINDS: Kind[] = [expose, redirect, alias, forward, listen, fault, serve];

export function kindOf({ kind, neighbours }: Pick<Spec, 'kind' | 'neighbours'>): Kind {
  if (neighbours) return neighboursKind(neighbours);
  const found = KINDS.find(({ name }) => name === kind);
  if (!found) throw new InvalidError(`${quote(kind)} is not a kind of session`);
  return found;
}

export function listensOnHost(spec: Pick<Spec, 'kind'>): boolean {
  return kindOf(spec).listens === 'host';
}

export function takesTarget({ listens, sendsTo }: Kind): boolean {
  return listens !== 'host' || sendsTo === 'target';
}

export function hasDestination({ sendsTo }: Kind): boolean {
  return sendsTo === 'target' || sendsTo === 'to';
}

/** The containers in whose networks a session of a target's own ports must be, whether they run or not. */
export function hostsOf({ spec, target }: Session, listing: Listing): Container[] {
  const kind = kindOf(spec);
  if (kind.listens !== 'target') return [];
  return [...containersOf(listing.containers, target), ...(kind.standIns?.(target, listing) ?? [])];
}

/** The host ports that a spec asks for by number. */
export function fixedHostPorts(spec: Spec): HostPort[] {
  if (!listensOnHost(spec)) return [];
  return (requestedPorts(spec) ?? []).flatMap((request) =>
    typeof request.listen === 'number'
      ? [{ protocol: request.protocol, address: bindAddress(request), port: request.listen }]
      : [],
  );
}

import type { Declaration, Spec } from '../model/spec';
import { engineHost } from './engine-host';
import type { Transport } from './transport';
import { TUNNEL, tunnel } from './tunnel';

export function transportOf({ route }: Spec): Transport {
  return route === TUNNEL ? tunnel : engineHost;
}

/** Whether the session works only through a link to one Portside process. */
export function hasLink({ spec }: Pick<Declaration, 'spec'>): boolean {
  return transportOf(spec).link !== undefined;
}

/** Names a session's link, as in `tunnel to alice on laptop`. Undefined if the session has none. */
export function describeLink({ spec, origin }: Declaration): string | undefined {
  const { link } = transportOf(spec);
  return link && `${link.name} to ${origin.user ?? 'its user'}`;
}

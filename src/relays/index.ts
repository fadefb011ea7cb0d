import { flow } from './flow';
import { haproxy } from './haproxy';
import { kernel } from './kernel';
import type { Relay } from './relay';
import { socat } from './socat';

/** The first serves everything. Of those that are preferred for a port, the first that can serves it. */
export const RELAYS: [Relay, ...Relay[]] = [socat, haproxy, flow, kernel];

export function relayNamed(name: string | undefined): Relay | undefined {
  return RELAYS.find((relay) => relay.name === name);
}

import { kernel } from './kernel';
import type { Relay } from './relay';
import { socat } from './socat';

/** The first serves everything. */
export const RELAYS: [Relay, ...Relay[]] = [socat, kernel];

export function relayNamed(name: string | undefined): Relay | undefined {
  return RELAYS.find((relay) => relay.name === name);
}

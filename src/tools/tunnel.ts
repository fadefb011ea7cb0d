import type { Definition } from '../model/definition';
import { socat } from '../relays/socat';
import tunnel from './tunnel.sh?raw';

/** A container in the target's namespace that idles until its client goes away. */
export function tunnelEnd(image: string, targetId: string): Definition {
  return {
    image,
    place: { type: 'container', id: targetId },
    script: 'while read -r _; do :; done',
    args: [],
    environment: socat.environment,
  };
}

/** Run in that container, this joins standard input and output to a port. */
export function tunnelCommand(port: number): string[] {
  return ['sh', '-c', tunnel, 'tunnel', String(port)];
}

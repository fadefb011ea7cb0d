import type { Route } from './session';

// A role names a sidecar's job within its session, as in `front`, `in-web-1` or `back-host-tcp80`.
// Roles are stored in labels and containers' names, so these strings must never change.

/** The role of the one container, never started, that records a session while it waits for its target. */
export const PLACEHOLDER = 'waiting';

/** The role of a near end that listens on Docker networks, the default bridge or the host's network. */
export function nearEndRole(near: Exclude<Route['near'], 'inside' | 'local' | 'shared'>): string {
  return near === 'network' ? 'front' : `front-${near}`;
}

/** The role of a near end that listens in the network namespace of this container. */
export function insideRole(containerName: string): string {
  return `in-${containerName}`;
}

/** The role of a far end. It names the place only where the routes have several far ends. */
export function farEndRole(far: NonNullable<Route['far']>, hasSeveral: boolean): string {
  return hasSeveral ? `back-${far}` : 'back';
}

/** With `ports: auto`, each port or batch has sidecars of its own, whose roles end in this suffix. */
export function roleSuffix({ protocol, to, batch }: Route): string {
  return `-${batch ?? `${protocol}${to}`}`;
}

export function isInsideRole(role: string): boolean {
  return role.startsWith('in-');
}

export function isFarEndRole(role: string): boolean {
  return role.startsWith('back');
}

/** Whether the role is that of a near end on Docker networks, with or without a port's suffix. */
export function isNetworkNearEndRole(role: string): boolean {
  return /^front(-(tcp|udp)\d+)?$/.test(role);
}

/** Whether the role says that a far end is on Docker networks. The role of a sole far end does not say. */
export function isNetworkFarEndRole(role: string): boolean {
  return role.startsWith('back-network');
}

import type { Platform } from '../model/inventory';
import type { Route } from '../model/session';

/** How a transport opens ports on the user's machine. */
export interface LocalPorts {
  near: Route['near'];
  /** All ports must share 127.0.0.1. */
  hasOneAddress: boolean;
  /** A VM forwards the ports, and cannot tell in time whether one is free on the user's machine. */
  areForwarded: boolean;
}

/**
 * A stream between a session's sidecars and one Portside process, without which the session carries nothing.
 * Only that process can repair the session, and no other command can share or retarget it.
 */
export interface Link {
  /** What messages call the link. */
  name: string;
}

/** How traffic gets between the engine and the user's machine. Nothing here does I/O. */
export interface Transport {
  /** The name of the relay that must carry every port. */
  relay?: string;
  link?: Link;
  /** Whether the destination `host` is the engine's host, to which sidecars must find a way. */
  reachesEngineHost: boolean;
  localPorts(platform: Platform): LocalPorts;
}

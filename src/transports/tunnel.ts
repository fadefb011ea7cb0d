import type { Transport } from './transport';

/** The `route` of a spec that asks for the tunnel. */
export const TUNNEL = 'tunnel';

/** Traffic goes over the engine's API, and Portside's own process has the sockets of the user's machine. */
export const tunnel: Transport = {
  relay: 'tunnel',
  link: { name: 'tunnel' },
  reachesEngineHost: false,
  localPorts: ({ hasOneLoopback = false }) => ({
    near: 'local',
    hasOneAddress: hasOneLoopback,
    areForwarded: false,
  }),
};

import type { Transport } from './transport';

/** Sidecars listen and connect on the engine's host, and need no Portside process. */
export const engineHost: Transport = {
  reachesEngineHost: true,
  localPorts: ({ hostGateway, isInVm }) => ({
    near: hostGateway ? 'bridge' : 'host',
    hasOneAddress: isInVm,
    areForwarded: isInVm,
  }),
};

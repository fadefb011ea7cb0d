import type { Engine } from '../../docker/client';
import { runScript } from '../../docker/streams';
import type { Sidecar } from '../../model/session';
import { TUNNEL_STATE_SCRIPT } from '../../relays/tunnel';

export interface TunnelState {
  /** Whether the tunnel's program has ended, or has not been started. */
  isAbsent: boolean;
  /** For how long the sidecar has heard nothing from Portside. NaN if it did not say. */
  silentSeconds: number;
}

export type TunnelReader = (sidecars: Sidecar[]) => Promise<TunnelState[]>;

/** Asks each sidecar at most once, since an exec is slow. */
export function tunnelReader(engine: Engine): TunnelReader {
  const asked = new Map<string, Promise<TunnelState>>();
  const ask = async (id: string): Promise<TunnelState> => {
    const [program, seconds] = await runScript(engine, id, TUNNEL_STATE_SCRIPT);
    return { isAbsent: program === 'absent', silentSeconds: Number(seconds) };
  };
  const read = ({ container: { id } }: Sidecar): Promise<TunnelState> => {
    const state = asked.get(id) ?? ask(id);
    asked.set(id, state);
    return state;
  };
  return (sidecars) => Promise.all(sidecars.map(read));
}

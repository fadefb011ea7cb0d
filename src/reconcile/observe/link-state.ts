import type { Engine } from '../../docker/client';
import { runScript } from '../../docker/streams';
import type { Sidecar } from '../../model/session';
import { requiredRelay } from '../../relays';

/** What a sidecar knows of its link to Portside's own process. */
export interface LinkState {
  /** Whether the link's program has ended, or has yet to finish starting. */
  isAbsent: boolean;
  /** For how long the sidecar has heard nothing from Portside. NaN if the sidecar did not say. */
  silentSeconds: number;
}

export type LinkReader = (sidecars: Sidecar[]) => Promise<LinkState[]>;

/** Returns a reader that asks each sidecar at most once, since an exec is slow. */
export function linkReader(engine: Engine): LinkReader {
  const asked = new Map<string, Promise<LinkState>>();
  const ask = async ({ container, session }: Sidecar): Promise<LinkState> => {
    const script = requiredRelay(session.spec)?.linkScript;
    const [program, seconds] = script ? await runScript(engine, container.id, script) : [];
    return { isAbsent: program === 'absent', silentSeconds: Number(seconds) };
  };
  const read = (sidecar: Sidecar): Promise<LinkState> => {
    const state = asked.get(sidecar.container.id) ?? ask(sidecar);
    asked.set(sidecar.container.id, state);
    return state;
  };
  return (sidecars) => Promise.all(sidecars.map(read));
}

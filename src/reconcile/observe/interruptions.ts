// A session's sidecars can be sound while the user's end of it is away.
import { parseHolder } from '../../docker/holder';
import { isSuspended } from '../../docker/processes';
import { runningSidecars, type Session } from '../../model/session';
import { isTunnelled } from '../../model/spec';
import { makerHolder } from './orphans';
import type { TunnelReader, TunnelState } from './tunnel-state';

/** A sound tunnel may have missed one of Portside's heartbeats. */
const MAX_QUIET_SECONDS = 6;

function isTunnelDown({ isAbsent, silentSeconds }: TunnelState): boolean {
  return isAbsent || silentSeconds > MAX_QUIET_SECONDS;
}

/** Why a session carries nothing at the moment, though it needs no repair. */
export async function readInterruption(
  session: Session,
  readTunnels: TunnelReader,
): Promise<string | undefined> {
  const { spec, origin, routes } = session;
  const isDown =
    isTunnelled(spec) && (await readTunnels(runningSidecars([session]))).some(isTunnelDown);
  const isStopped = origin.attached && (await isSuspended(parseHolder(makerHolder(session) ?? '')));
  // Sidecars alone carry a plain `--attach`, but the command of a `run` is suspended with it.
  const cause =
    isStopped && (isTunnelled(spec) || session.source === 'connect')
      ? 'the command that it belongs to is suspended'
      : isDown && `its tunnel to ${origin.user ?? 'its user'} is down`;
  if (!cause) return undefined;
  const fallsBack = isTunnelled(spec) && routes.some(({ near }) => near === 'inside');
  return fallsBack ? `${cause}, and after 10 s callers go to the container` : cause;
}

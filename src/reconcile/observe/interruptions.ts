// A session's sidecars can be sound while the user's end of it is away.
import type { Engine } from '../../docker/client';
import { parseHolder } from '../../docker/holder';
import { isSuspended } from '../../docker/processes';
import { runScript } from '../../docker/streams';
import { runningSidecars, type Session } from '../../model/session';
import { isTunnelled } from '../../model/spec';
import { ATTACHED_SCRIPT } from '../../relays/tunnel';
import { makerHolder } from './orphans';

async function isTunnelDown(engine: Engine, session: Session): Promise<boolean> {
  const answers = await Promise.all(
    runningSidecars([session]).map(({ container }) =>
      runScript(engine, container.id, ATTACHED_SCRIPT),
    ),
  );
  return answers.some(([answer]) => answer === 'no');
}

/** Why a session carries nothing at the moment, though it needs no repair. */
export async function readInterruption(
  engine: Engine,
  session: Session,
): Promise<string | undefined> {
  const { spec, origin, routes } = session;
  const isDown = isTunnelled(spec) && (await isTunnelDown(engine, session));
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

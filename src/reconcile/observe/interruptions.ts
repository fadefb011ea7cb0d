// A session's sidecars can be sound while the user's end of it is away.
import { isHolderSuspended } from '../../docker/holder';
import { runningSidecars, type Session } from '../../model/session';
import { describeLink } from '../../transports';
import { makerHolder } from './orphans';
import type { LinkReader, LinkState } from './link-state';

/** A link that is silent for longer is down. The limit allows for a missed heartbeat. */
const MAX_QUIET_SECONDS = 6;

function isLinkDown({ isAbsent, silentSeconds }: LinkState): boolean {
  return isAbsent || silentSeconds > MAX_QUIET_SECONDS;
}

/** Why a session carries nothing at the moment, though it needs no repair. */
export async function readInterruption(
  session: Session,
  readLinks: LinkReader,
): Promise<string | undefined> {
  const { origin, routes } = session;
  const link = describeLink(session);
  const isDown = link && (await readLinks(runningSidecars([session]))).some(isLinkDown);
  const isStopped = origin.attached && (await isHolderSuspended(makerHolder(session)));
  // Sidecars alone carry a plain `--attach`, but the command of a `run` is suspended with it.
  const cause =
    isStopped && (link !== undefined || session.source === 'connect')
      ? 'the command that it belongs to is suspended'
      : isDown && `its ${link} is down`;
  if (!cause) return undefined;
  const fallsBack = link && routes.some(({ near }) => near === 'inside');
  return fallsBack ? `${cause}, and after 10 s callers go to the container` : cause;
}

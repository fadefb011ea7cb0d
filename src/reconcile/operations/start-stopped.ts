import type { Context } from '../../docker/context';
import { fixedHostPorts } from '../../kinds';
import { PortsideError } from '../../model/errors';
import { composeService, isRunning } from '../../model/inventory';
import { containersOf } from '../../model/names';
import { fullName, type Session } from '../../model/session';
import type { Listing } from '../../model/snapshot';
import { readReports } from '../../state/controller-reports';
import { withLock } from '../../state/locks';
import { clearStopMark, listStoppedSessions } from '../../state/marks';
import { uniqueBy } from '../../util/collections';
import { readListing, readSession } from '../observe/listing';
import { refuseUnstarted } from '../report/failures';
import { findSession } from '../report/select';
import { converge } from './start';

/** Points the session at a running replica, if the one that had the service's host port has stopped since. */
function withRunningReplica(session: Session, { containers }: Listing): Session {
  const { spec } = session;
  const [own] = containersOf(containers, spec.target ?? null);
  const service = own && !isRunning(own) && fixedHostPorts(spec).length > 0 && composeService(own);
  const reference = service ? `service/${service.project}/${service.name}` : null;
  const other = containersOf(containers, reference).find(isRunning);
  return other ? { ...session, spec: { ...spec, target: `container/${other.name}` } } : session;
}

/** Starts a label's session that the user has stopped. If that fails, it stays stopped. */
export async function startStopped(context: Context, text: string): Promise<Session> {
  const { engine } = context;
  const listing = await readListing(engine);
  const stopped = await listStoppedSessions(engine, listing.containers);
  refuseUnstarted(await readReports(engine), listing.sessions, text);
  const meant = findSession(
    uniqueBy([...stopped, ...listing.sessions], ({ id }) => id),
    text,
    listing.containers,
  );
  if (!stopped.includes(meant)) {
    throw new PortsideError(`${fullName(meant)} is not stopped`, 'See `portside status`.');
  }
  if (meant.source === 'file') {
    const hint = `Run \`portside up ${meant.name}\` in that file's folder.`;
    throw new PortsideError(`${fullName(meant)} is declared in a file`, hint);
  }
  return withLock(context, meant.id, async () => {
    const current = await readSession(engine, meant.id);
    const session = await converge(context, listing, withRunningReplica(meant, listing), current);
    await clearStopMark(engine, meant.id);
    return session;
  });
}

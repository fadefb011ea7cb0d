// A redirect takes new connections only, so a caller with a pool can make it seem to do nothing.
import type { Engine } from '../../docker/client';
import { intakeOf, sharesPorts } from '../../intakes';
import type { Intake } from '../../intakes/intake';
import { kindOf } from '../../kinds';
import { isLoopback } from '../../model/addresses';
import { shortName } from '../../model/references';
import { isInsideRole } from '../../model/roles';
import { hasStarted, runningSidecars, type Session } from '../../model/session';
import { readConnections, type TcpConnection } from '../../resets/connections';
import { mapLimited } from '../../util/collections';
import type { Step } from '../plan/steps';

/**
 * Whether a caller's connection went to the container and not to the redirect. A diverted connection has another
 * port. A splitter calls from the container's own address, and is no caller.
 */
function isOlder(
  { routes, spec }: Session,
  { local, remote, isEstablished }: TcpConnection,
): boolean {
  const isCaller =
    !isLoopback(remote.address) && !(sharesPorts({ spec }) && remote.address === local.address);
  const isTaken = routes.some(
    ({ protocol, listen }) => protocol === 'tcp' && listen === local.port,
  );
  return isEstablished && isCaller && isTaken;
}

function describe({ spec }: Session, count: number, intake: Intake): string {
  const target = shortName(spec.target ?? '');
  const [fact, callers] =
    count === 1
      ? [`1 connection to ${target} was open before, and stays`, 'its caller']
      : [`${count} connections to ${target} were open before, and stay`, 'their callers'];
  return `${fact} ${intake.olderConnections?.(callers) ?? ''}`;
}

/**
 * Returns a note that counts the connections which a redirect has left with the container, or undefined if there
 * are none.
 */
export async function describeOlderConnections(
  engine: Engine,
  session: Session,
): Promise<string | undefined> {
  const { spec } = session;
  const intake = intakeOf(spec);
  if (spec.cut || kindOf(spec).listens !== 'target' || !intake.olderConnections) return undefined;
  const inside = runningSidecars([session]).filter(({ role }) => isInsideRole(role));
  const read = await mapLimited(inside, ({ container }) => readConnections(engine, container.id));
  const count = read.flat().filter((connection) => isOlder(session, connection)).length;
  return count > 0 ? describe(session, count, intake) : undefined;
}

/** Returns an applied step's notes. If the step started a redirect, a note on the older connections is added. */
export async function notesAfter(engine: Engine, step: Step): Promise<string[]> {
  const { session, current, notes = [] } = step;
  if (!hasStarted(session) || (hasStarted(current) && step.action !== 'replace')) return notes;
  const older = await describeOlderConnections(engine, session);
  return older ? [...notes, older] : notes;
}

import { withoutAbort, type Context } from '../../docker/context';
import { listensOnHost } from '../../kinds';
import { exposes } from '../../kinds/neighbours/exposed';
import { messageWithHint } from '../../model/errors';
import type { Route, Session } from '../../model/session';
import { applyLockedStep } from '../apply/apply';
import { withRoomFor } from '../apply/make-room';
import { readListing } from '../observe/listing';

function mayHaveServedNeighbours({ spec, destination, routes }: Session): boolean {
  const hasRealPort = routes.some(({ listen, to }) => listen === to);
  return destination !== null && !spec.neighbours && listensOnHost(spec) && hasRealPort;
}

/**
 * Gives connections back the ports that they had given up to these sessions, which have just stopped. Their
 * own loops would take seconds, in which a process finds its database refused. The caller holds no lock.
 */
export async function returnPorts(context: Context, stopped: Session[]): Promise<void> {
  const exposures = stopped.filter(mayHaveServedNeighbours);
  if (exposures.length === 0) return;
  const { sessions, containers } = await readListing(context.engine);
  const wasServed = (route: Route): boolean =>
    route.hasYielded === true && exposures.some((each) => exposes(each, route, containers));
  const ids = sessions
    .filter(({ origin, routes }) => !origin.remoteMachine && routes.some(wasServed))
    .map(({ id }) => id);
  await withRoomFor(withoutAbort(context), [], ids, applyLockedStep, () => Promise.resolve()).catch(
    (error: unknown) =>
      context.progress.note(
        `Cannot give a connection its port back yet: ${messageWithHint(error)}`,
      ),
  );
}

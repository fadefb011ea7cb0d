import { stopCarrier } from '../controller/carrier';
import { withoutAbort, type Context } from '../docker/context';
import type { Session } from '../model/session';
import { isSameStart } from '../model/spec';
import { readSessions } from '../reconcile/observe/listing';
import { stopSession } from '../reconcile/operations/stop';
import { awaitDelivery } from '../resets/delivery';
import type { SessionTunnels } from '../tunnel/session-tunnels';
import { settleAll, unique } from '../util/collections';
import { formatCount, formatList } from '../util/text';

function describeLoss(peers: string[]): string {
  const were = peers.length === 1 ? 'was' : 'were';
  return `Not all that your process sent has reached ${formatList(unique(peers))}, so ${formatCount(peers.length, 'connection')} ${were} reset.`;
}

/**
 * Stops the sessions of connections, each once it has delivered what the user's process sent. Returns whether
 * all of that arrived. Aborting the context only ends the wait. `tunnels` are those that this process carries.
 */
export async function stopSet(
  context: Context,
  sessions: Session[],
  tunnels?: SessionTunnels,
): Promise<boolean> {
  const cleanUp = withoutAbort(context);
  const all = await readSessions(context.engine);
  const deliver = async ({ id, origin }: Session): Promise<string[]> => {
    const now = all.find((each) => each.id === id && isSameStart(each.origin, origin));
    return now ? awaitDelivery(context, now, tunnels && (() => tunnels.flush(now))) : [];
  };
  const deliveries = sessions.map(deliver);
  const waits = deliveries.map((delivery) => Promise.allSettled([delivery]));
  const stop = async (session: Session): Promise<void> => {
    // Callers go back to their service as soon as they have their answers, even while a neighbour is slow.
    await waits[sessions.indexOf(session)];
    tunnels?.release(session);
    await stopCarrier(cleanUp, session);
    await stopSession(cleanUp, session.id, false, session.origin);
  };
  try {
    await settleAll(sessions.filter(({ stopped }) => stopped.length === 0).map(stop));
  } finally {
    // The sidecar of the neighbours may have had the address that a stopped service wants back.
    await settleAll(sessions.filter(({ stopped }) => stopped.length > 0).map(stop));
  }
  const peers = (await settleAll(deliveries)).flat();
  if (peers.length > 0) context.progress.note(describeLoss(peers));
  return peers.length === 0;
}

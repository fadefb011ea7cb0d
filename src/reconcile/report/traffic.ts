import type { Engine } from '../../docker/client';
import { runScript } from '../../docker/streams';
import { intakeOf } from '../../intakes';
import type { RequestCounts, Traffic } from '../../model/api';
import { runningSidecars, type Session } from '../../model/session';
import { relayNamed, requiredRelay } from '../../relays';
import type { Hits } from '../../relays/relay';
import { isFarEnd } from '../../sidecar/layout';

/** Returns a session's traffic counts, or undefined if its relay keeps none. */
export async function readTraffic(engine: Engine, session: Session): Promise<Traffic | undefined> {
  const counted = session.routes.filter(({ relay }) => relayNamed(relay)?.traffic);
  const counter = relayNamed(counted[0]?.relay)?.traffic;
  if (!counter) return undefined;
  const counting = runningSidecars([session]).filter(
    (each) => isFarEnd(each) || counted.some(({ far }) => !far),
  );
  const lines = await Promise.all(
    counting.map(({ container }) => runScript(engine, container.id, counter.script)),
  );
  return counter.read(lines.flat());
}

/** Returns how many requests a session's filter has sent each way, or undefined if the session counts none. */
export async function readRequests(
  engine: Engine,
  session: Session,
): Promise<RequestCounts | undefined> {
  const { counts } = intakeOf(session.spec);
  if (!counts) return undefined;
  const members = runningSidecars([session]).filter((each) => !isFarEnd(each));
  const lines = await Promise.all(
    members.map(({ container }) => runScript(engine, container.id, counts.script(session.id))),
  );
  return counts.read(lines.flat());
}

/** Returns how much a session has hit, or undefined if it is of no kind that hits anything. */
export async function readHits(engine: Engine, session: Session): Promise<Hits | undefined> {
  const counter = requiredRelay(session.spec)?.hits;
  if (!counter) return undefined;
  const lines = await Promise.all(
    runningSidecars([session]).map(({ container }) =>
      runScript(engine, container.id, counter.script),
    ),
  );
  return counter.read(lines.flat());
}

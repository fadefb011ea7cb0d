import type { Engine } from '../../docker/client';
import { runScript } from '../../docker/streams';
import type { RequestCounts, Traffic } from '../../model/api';
import { hasFilter } from '../../model/filter';
import { isRunning } from '../../model/inventory';
import type { Session } from '../../model/session';
import { relayNamed } from '../../relays';
import { countScript, readCounts } from '../../relays/filter';
import { isFarEnd } from '../../sidecar/layout';

/** Undefined where the session's relay does not count. */
export async function readTraffic(
  engine: Engine,
  { routes, sidecars }: Session,
): Promise<Traffic | undefined> {
  const counted = routes.filter(({ relay }) => relayNamed(relay)?.traffic);
  const counter = relayNamed(counted[0]?.relay)?.traffic;
  if (!counter) return undefined;
  const carriers = sidecars.filter(
    (each) => isRunning(each.container) && (isFarEnd(each) || counted.some(({ far }) => !far)),
  );
  const lines = await Promise.all(
    carriers.map(({ container }) => runScript(engine, container.id, counter.script)),
  );
  return counter.read(lines.flat());
}

/** Undefined for a session with no filter. */
export async function readRequests(
  engine: Engine,
  { id, spec, sidecars }: Session,
): Promise<RequestCounts | undefined> {
  if (!hasFilter(spec)) return undefined;
  const members = sidecars.filter((each) => isRunning(each.container) && !isFarEnd(each));
  const lines = await Promise.all(
    members.map(({ container }) => runScript(engine, container.id, countScript(id))),
  );
  return readCounts(lines.flat());
}

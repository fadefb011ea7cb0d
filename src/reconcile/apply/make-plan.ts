import { randomUUID } from 'node:crypto';
import { engineTime } from '../../docker/client';
import type { Context } from '../../docker/context';
import { imageOf } from '../../model/definition';
import { InvalidError } from '../../model/errors';
import { isPlaceholder } from '../../model/session';
import type { Listing, Obstacles } from '../../model/snapshot';
import { isSameSpec } from '../../model/spec';
import { RELAYS } from '../../relays';
import { stateFolderId } from '../../state/folders';
import { mapLimited, namesOf } from '../../util/collections';
import { quote } from '../../util/text';
import { beginSnapshot, readForStep } from '../observe/snapshot';
import { decide } from '../plan/plan';
import { isUndecided, type Plan, type Step } from '../plan/steps';
import { noObstacles, probeHostPorts, probeLocalPorts } from './obstacles';

/**
 * Fills in the origin. A session keeps its image while its spec is unchanged, and always keeps its
 * default relay and its maker.
 */
function withOrigin({ image, relay, home, unattended }: Context, step: Step): Step {
  const { declaration, current } = step;
  const keepsImage =
    isSameSpec(current, declaration) && (!isPlaceholder(current) || current.origin.image);
  const { maker, attached } = (current ?? declaration).origin;
  const origin = {
    ...declaration.origin,
    image: keepsImage ? current.origin.image : image,
    relay: current?.origin.relay ?? relay ?? declaration.origin.relay,
    maker,
    attached,
    home: unattended ? current?.origin.home : stateFolderId(home),
    startId: current ? current.origin.startId : randomUUID(),
  };
  return { ...step, declaration: { ...declaration, origin } };
}

/** Reads the rest of the Snapshot and makes the plan. For running sessions, the listing comes from `withHealth`. */
export async function makePlan(
  context: Context,
  listing: Listing,
  steps: Step[],
  known: Obstacles = noObstacles(),
): Promise<Plan> {
  if (!steps.some(isUndecided)) return steps;
  const { engine, relay } = context;
  if (relay && !namesOf(RELAYS).includes(relay)) {
    throw new InvalidError(
      `PORTSIDE_RELAY: ${quote(relay)} is not one of ${namesOf(RELAYS).join(', ')}`,
    );
  }
  const snapshot = await beginSnapshot(context, listing, steps, known);
  const read = await mapLimited(steps, async (given) => {
    if (!isUndecided(given)) return given;
    const step = withOrigin(context, given);
    return readForStep({ ...context, image: imageOf(step.declaration) }, snapshot, step).then(
      () => step,
      (error: unknown) => ({ ...step, error }),
    );
  });
  for (;;) {
    const plan = decide(read, { ...snapshot, now: engineTime(engine) });
    if (await probeLocalPorts(plan, snapshot)) continue;
    if (!context.isDryRun || !(await probeHostPorts(engine, plan, snapshot))) return plan;
  }
}

import { withoutAbort, type Context } from '../docker/context';
import { intakeOf, sharesPorts } from '../intakes';
import { kindOf } from '../kinds';
import type { ProjectOptions } from '../model/api';
import { PortsideError, UnknownNameError } from '../model/errors';
import { shortName } from '../model/references';
import type { Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import {
  isSameMachine,
  requestedPorts,
  sessionId,
  type Declaration,
  type Neighbourhood,
  type Origin,
} from '../model/spec';
import { removeSession } from '../reconcile/apply/remove';
import { readListing, readSession } from '../reconcile/observe/listing';
import { describeMaker, makerState } from '../reconcile/observe/orphans';
import { followAliases } from '../reconcile/operations/follow-aliases';
import { removeAbandonedFiles } from '../reconcile/operations/prune';
import { applyAndNote, checkStep, planNow } from '../reconcile/operations/start';
import type { Plan, Step } from '../reconcile/plan/steps';
import type { Invocation } from '../spec/text-file';
import { withLock } from '../state/locks';
import { tunnelOrigin } from '../tunnel/origin';
import { filterAsync, groupBy, settleAll, unique } from '../util/collections';
import { quote, suggestion } from '../util/text';
import { chooseProject } from './project';
import { stopSet } from './stop-set';
import { declareNeighbours, declareStandIn, type WantedConnection } from './wanted';

// A connection is a set of sessions named PROJECT@N: one for the neighbours, and one for the service.
// Its addresses follow from that name, so each takes the lowest free number.

export function setsOf({ sessions }: Listing, project: string): Map<string, Session[]> {
  const own = sessions.filter(
    ({ source, set }) => source === 'connect' && set?.startsWith(`${project}@`),
  );
  return groupBy(own, ({ set }) => set ?? '');
}

function serviceOf({ spec }: Session): string | undefined {
  return spec.neighbours ? spec.neighbours.service : shortName(spec.target ?? '');
}

/** Returns the sessions of an earlier `connect` for the same service, which a second `connect` repairs or changes. */
export function earlierSessions(
  listing: Listing,
  { project, service, leavesCallers }: Pick<Neighbourhood, 'project' | 'service' | 'leavesCallers'>,
  origin: Origin,
): Session[] {
  const isSame = (each: Session): boolean =>
    !each.origin.maker &&
    isSameMachine(each.origin, origin) &&
    serviceOf(each) === service &&
    each.spec.neighbours?.leavesCallers === leavesCallers;
  return [...setsOf(listing, project).values()].find((all) => all.every(isSame)) ?? [];
}

/**
 * Throws if another connection has the service. The error says whose it is, where a conflict of sessions would
 * only name a port.
 */
export function refuseSecondTaker(
  listing: Listing,
  wanted: WantedConnection,
  own: Session[],
): void {
  const taker = declareStandIn(wanted, null);
  if (!taker) return;
  const { spec } = taker;
  const ports = (requestedPorts(spec) ?? []).map(({ listen }) => listen);
  const rival = listing.sessions.find(
    (each) =>
      each.source === 'connect' &&
      each.spec.target === spec.target &&
      !own.includes(each) &&
      !(sharesPorts(taker) && sharesPorts(each)) &&
      (each.spec.kind !== spec.kind ||
        each.attachments.length > 0 ||
        requestedPorts(each.spec)?.some(({ listen }) => ports.includes(listen))),
  );
  if (!rival) return;
  const { origin, set } = rival;
  const name = shortName(spec.target ?? '');
  const { sharingFlags } = intakeOf(rival.spec);
  const share = sharingFlags ? `To share it, add ${sharingFlags}.` : '';
  if (origin.user && !isSameMachine(origin, taker.origin)) {
    const hint =
      share || 'Ask them to end it. If their machine has gone, `portside prune` clears it.';
    throw new PortsideError(
      `${name} is taken by ${origin.user}, as ${set ?? ''}`,
      hint,
      'CONFLICT',
    );
  }
  const maker = describeMaker(rival, origin.attached ? '`portside run` or `dev`' : 'a program');
  throw new PortsideError(
    `${name} is taken by ${maker ?? '`portside connect`'}, as ${set ?? ''}`,
    share || (maker ? 'End that first.' : `End that with \`portside disconnect ${name}\`.`),
    'CONFLICT',
  );
}

/** Plans a connection's sessions together, and starts all or none. The caller holds their locks. */
async function startMembers(
  context: Context,
  listing: Listing,
  members: Declaration[],
): Promise<Session[]> {
  const steps = members.map((declaration) => {
    const current = listing.sessions.find(({ id }) => id === sessionId(declaration));
    return checkStep(declaration, current);
  });
  const plan = await planNow(context, listing, steps);
  const created: Session[] = [];
  const start = async (step: Step): Promise<Session> => {
    const session = await applyAndNote(context, step);
    if (!step.current) created.push(session);
    return session;
  };
  try {
    const started: Session[] = [];
    for (const wave of inWaves(plan)) started.push(...(await settleAll(wave.map(start))));
    return started;
  } catch (error) {
    for (const session of created) await removeSession(withoutAbort(context), session);
    throw error;
  }
}

/**
 * Groups the steps that may run together. An alias must take the service's address before another sidecar joins
 * its networks.
 */
function inWaves(plan: Plan): Plan[] {
  const hasAlias = plan.some(({ declaration }) => kindOf(declaration.spec).listens === 'network');
  return hasAlias ? plan.map((step) => [step]) : [plan];
}

/** Starts a connection's sessions in one set. The session of neighbours is the last. */
export async function startSet(
  context: Context,
  seen: Listing,
  wanted: WantedConnection,
): Promise<Session[]> {
  const { origin } = wanted;
  const { project } = wanted.scope;
  const earlierIn = (listing: Listing): string | undefined =>
    (!origin.maker && earlierSessions(listing, wanted.scope, origin)[0]?.set) || undefined;
  let listing = seen;
  for (let number = 1; ; number++) {
    const set = earlierIn(listing) ?? `${project}@${number}`;
    const isOpen = (): boolean => set === earlierIn(listing) || !setsOf(listing, project).has(set);
    if (!isOpen()) continue;
    const neighbours = declareNeighbours(wanted, set);
    const standIn = declareStandIn(wanted, set);
    const id = sessionId(neighbours);
    const started = await withLock(context, id, async (hasWaited) => {
      if (hasWaited || (await readSession(context.engine, id))) {
        listing = await readListing(context.engine);
      }
      if (!isOpen()) return undefined;
      if (!standIn) return startMembers(context, listing, [neighbours]);
      return withLock(context, sessionId(standIn), () =>
        startMembers(context, listing, [standIn, neighbours]),
      );
    });
    if (!started) continue;
    await followAliases(context, started);
    return started;
  }
}

/**
 * Ends the project's connections, or those of one service. A connection that belongs to a live
 * process is left alone.
 */
export async function disconnect(
  context: Context,
  invocation: Invocation,
  service: string | undefined,
  options: ProjectOptions,
): Promise<Session[]> {
  const project = await chooseProject(invocation, options, context.signal);
  const listing = await readListing(context.engine);
  const here = tunnelOrigin(context.engine);
  // A tunnel to another machine is its user's to end.
  const all = [...setsOf(listing, project.name).values()]
    .flat()
    .filter(({ origin }) => !origin.remoteMachine || isSameMachine(origin, here));
  const meant = all.filter((each) => service === undefined || serviceOf(each) === service);
  await removeAbandonedFiles(context, listing);
  if (service !== undefined && meant.length === 0) {
    const connected = unique(all.flatMap((each) => serviceOf(each) ?? []));
    const fault = `no service named ${quote(service)} is connected in the project ${project.name}`;
    throw new UnknownNameError(fault, suggestion(service, connected), 'See `portside status`.');
  }
  const held = await filterAsync(
    meant,
    async (each) => (await makerState(context.engine, each)) === 'alive',
  );
  for (const set of unique(held.map((each) => each.set ?? ''))) {
    context.progress.note(`${set} stays, for the command or program that is using it.`);
  }
  const ending = meant.filter((each) => !held.includes(each));
  await stopSet(context, ending);
  return ending;
}

import type { Context } from '../../docker/context';
import { readPlatform } from '../../docker/platform';
import { kindOf, listensOnHost } from '../../kinds';
import { PortsideError } from '../../model/errors';
import { lookUp, parseTarget, toSessionName } from '../../model/names';
import { shortName } from '../../model/references';
import { fullName, newSession, type Session } from '../../model/session';
import type { Listing } from '../../model/snapshot';
import {
  fingerprint,
  requestedPorts,
  sessionId,
  type Declaration,
  type Spec,
} from '../../model/spec';
import { leashScriptOf } from '../../relays';
import { withLock } from '../../state/locks';
import { hasLink } from '../../transports';
import { filterAsync, unique } from '../../util/collections';
import { quote } from '../../util/text';
import { applyLockedStep } from '../apply/apply';
import { makePlan } from '../apply/make-plan';
import { withHealth } from '../observe/health';
import { readListing, readSession } from '../observe/listing';
import { isOrphan, makerState } from '../observe/orphans';
import type { Plan, Step } from '../plan/steps';
import { notesAfter } from '../report/older-connections';
import { followAliases } from './follow-aliases';
import { stopSession } from './stop';

/**
 * Replaces targets by their explicit form, so that a name, an id and an id prefix all give the same
 * session.
 */
export function pinTargets(spec: Spec, { containers }: Listing): Spec {
  const pin = (text: string): string =>
    lookUp(containers, parseTarget(text), { shortIds: true })?.reference ?? text;
  return {
    ...spec,
    // A name that the session takes on a network stays as it is written.
    ...(spec.target && kindOf(spec).listens !== 'network' && { target: pin(spec.target) }),
    ...(spec.to?.includes('/') && { to: pin(spec.to) }),
    ...(spec.from && { from: unique(spec.from.map(pin)).sort() }),
  };
}

function defaultName(spec: Spec, tries: number): string {
  const [port] = requestedPorts(spec) ?? [];
  const number = typeof port?.listen === 'number' ? port.listen : port?.to;
  const words = kindOf(spec).defaultName(shortName(spec.target ?? ''), number);
  const [stem, ...rest] = [...words, port?.protocol === 'udp' && 'udp', tries > 1 && tries].filter(
    Boolean,
  );
  return toSessionName(String(stem), rest.map((word) => `-${String(word)}`).join(''));
}

/** Returns the step for a command that wants this session started or repaired now. */
export function checkStep(declaration: Declaration, current?: Session): Step {
  // A session that discovers its destinations may wait, since all of them may come later.
  return { action: 'check', declaration, current, mustStart: !kindOf(declaration.spec).discovery };
}

/** Makes one plan for these steps, and throws if any of them cannot be done. */
export async function planNow(context: Context, listing: Listing, steps: Step[]): Promise<Plan> {
  const running = steps.flatMap(({ current }) => current ?? []);
  const plan = await makePlan(context, await withHealth(context.engine, listing, running), steps);
  const failed = plan.find(({ error }) => error);
  if (failed) throw failed.error as Error;
  return plan;
}

/** Applies a step whose lock the caller holds, and shows its notes. */
export async function applyAndNote(context: Context, step: Step): Promise<Session> {
  const applied = await applyLockedStep(context, step);
  for (const text of await notesAfter(context.engine, applied)) context.progress.note(text);
  return applied.session ?? newSession(step.declaration);
}

/** Brings one session to what is declared. The caller holds the session's lock. */
export async function converge(
  context: Context,
  listing: Listing,
  declaration: Declaration,
  current?: Session,
): Promise<Session> {
  const step = checkStep(declaration, current);
  const [planned = step] = await planNow(context, listing, [step]);
  return applyAndNote(context, planned);
}

/**
 * Whether another live process is the session's maker, and the session cannot be shared with it. If any port
 * will do, or the session has a link, a second process gets a session of its own.
 */
async function belongsToOtherProcess(
  { engine }: Context,
  session: Session,
  maker?: string,
): Promise<boolean> {
  const { spec, origin } = session;
  const takesAnyPort =
    requestedPorts(spec)?.every(({ listen }) => typeof listen !== 'number') ?? listensOnHost(spec);
  // A link or a leash leads to one process.
  const isShared = !takesAnyPort && !hasLink(session) && !leashScriptOf(session);
  if (!maker || !origin.maker || origin.maker === maker || isShared) return false;
  return (await makerState(engine, session)) !== 'dead';
}

/**
 * Stops the sessions of killed commands, so that a new session neither reuses them nor conflicts with them.
 * Returns the listing after that.
 */
export async function listingWithoutOrphans(context: Context): Promise<Listing> {
  const listing = await readListing(context.engine);
  const orphans = await filterAsync(listing.sessions, (session) =>
    isOrphan(context.engine, session),
  );
  for (const { id, name, origin } of orphans) {
    if (await stopSession(context, id, false, origin)) {
      context.progress.note(`Stopped ${name}, whose command was killed.`);
    }
  }
  return orphans.length > 0 ? readListing(context.engine) : listing;
}

/** Writes a spec's names so that each means one service, where several projects have it. */
export type ChooseServices = (spec: Spec, listing: Listing) => Promise<Spec>;

/**
 * Whether a session is the one that is wanted. An alias keeps its target as it was written, so the service that
 * it found is compared too.
 */
function meansSame(session: Session, wanted: Declaration): boolean {
  const found = { ...session, spec: { ...session.spec, target: session.target ?? undefined } };
  const isFound = session.target !== null && fingerprint(found) === fingerprint(wanted);
  return isFound || fingerprint(session) === fingerprint(wanted);
}

/** Starts a session, or repairs the one that the same spec started before. */
export async function startSession(
  context: Context,
  given: Declaration,
  chooseServices: ChooseServices,
): Promise<Session> {
  const [listing] = await Promise.all([
    listingWithoutOrphans(context),
    readPlatform(context.engine),
  ]);
  const wanted = { ...given, spec: pinTargets(await chooseServices(given.spec, listing), listing) };
  const isTwin = async (session: Session): Promise<boolean> =>
    session.source === 'cli' &&
    meansSame(session, wanted) &&
    ((Boolean(given.name) && !hasLink(session)) ||
      !(await belongsToOtherProcess(context, session, given.origin.maker)));
  const twins = await filterAsync(listing.sessions, isTwin);
  const sessions = [...listing.sessions];
  for (let tries = 1; ; tries++) {
    const name = given.name || (tries === 1 && twins[0]?.name) || defaultName(wanted.spec, tries);
    const id = sessionId({ ...wanted, name });
    const started = await withLock(context, id, async () => {
      const current = await readSession(context.engine, id);
      const sameName = current ?? sessions.find((other) => other.name === name && other.id !== id);
      if (!sameName || (await isTwin(sameName))) {
        const spec = { ...wanted.spec, target: (current ?? wanted).spec.target };
        return converge(context, { ...listing, sessions }, { ...wanted, name, spec }, current);
      }
      // That session may be newer than the listing, and have the port that we want.
      sessions.push(sameName);
      if (!given.name) return undefined;
      const hint = `Stop it with \`portside stop ${fullName(sameName)}\`, or choose another name.`;
      throw new PortsideError(
        `the name ${quote(name)} is taken by a different session (${sameName.id})`,
        hint,
        'CONFLICT',
      );
    });
    if (!started) continue;
    await followAliases(context, [started]);
    return started;
  }
}

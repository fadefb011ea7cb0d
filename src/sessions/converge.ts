import { hostAddresses, readPlatform } from '../engine/platform';
import { isWildcard } from '../model/addresses';
import { unique } from '../model/collections';
import { DEFAULT_IMAGE } from '../model/definition';
import { NotUpError, UnknownNameError } from '../model/errors';
import { isActive } from '../model/inventory';
import { isPlaceholder, type Session, type SessionRecord } from '../model/session';
import {
  fingerprint,
  listensOnHost,
  sessionId,
  type Declaration,
  type Secrets,
} from '../model/spec';
import { refuseRivals } from '../sidecar/conflicts';
import type { Facts, Lessons, Wiring } from '../sidecar/facts';
import { layOut, placeholder, sessionVolume, type Blueprint } from '../sidecar/layout';
import { NoPortsError } from '../sidecar/served-ports';
import { bareRecord, wire } from '../sidecar/wiring';
import { apply, type Change } from './apply';
import type { Context } from './context';
import { findEnd } from './destination';
import { hasTwin, isStranded, sidecarFault } from './health';
import { foresee, learn } from './lessons';
import { neighboursOn, observeSession, observeSessions, remember, type World } from './observe';
import { planSidecars } from './plan';
import { namesSomethingElse, refuseSlips } from './slips';
import { findSubject } from './subject';
import { readVitals, type Vitals } from './vitals';

const MAX_ATTEMPTS = 20;

export interface Job {
  declaration: Declaration;
  world: World;
  /** The session as it is now, read under its lock. */
  current: Session | undefined;
  /** Record a session whose target is not up as waiting, instead of failing. */
  mayWait: boolean;
}

export interface Outcome {
  session: Session;
  changed: boolean;
  /** Why it cannot carry traffic yet. */
  waitsFor?: string;
  notes: string[];
}

async function gatherFacts(
  context: Context,
  { declaration, world, current }: Job,
): Promise<Omit<Facts, 'otherSessions'>> {
  const platform = readPlatform(context.engine);
  const subject = await findSubject(context, declaration, world, current);
  const end = await findEnd(context, declaration, world, current);
  const { containers, networks } = world;
  const addresses = unique([
    ...hostAddresses(context.engine),
    ...networks.flatMap(({ gateways }) => gateways),
  ]);
  const nearby = [
    ...(subject.subject?.replicas ?? []),
    ...(end.type === 'containers' ? end.replicas : []),
  ];
  const neighbours = await neighboursOn(context.engine, world, [
    ...subject.aliasAttachments.map(({ network }) => network),
    ...nearby.flatMap((container) => Object.keys(container.networks)),
  ]);
  return {
    ...subject,
    neighbours,
    image: context.image ?? DEFAULT_IMAGE,
    end,
    containers,
    networks,
    hostAddresses: addresses,
    platform: await platform,
  };
}

/** The session's certificate stays the same for as long as the session does. */
async function withCertificate(
  { declaration, current }: Job,
  wiring: Wiring,
): Promise<[Wiring, Secrets]> {
  const { spec, secrets = {}, secretsDigest } = declaration;
  if (!spec.tls || spec.tls_cert) return [wiring, secrets];
  const signed = (certificate: string): Wiring => ({
    ...wiring,
    record: { ...wiring.record, certificate },
  });
  if (current?.certificate && current.secretsDigest === secretsDigest)
    return [signed(current.certificate), secrets];
  const { issueServer } = await import('../sidecar/certificates');
  const addresses = wiring.links
    .map(({ address }) => address)
    .filter((address) => !isWildcard(address));
  const aliases = listensOnHost(spec)
    ? []
    : wiring.record.attachments.flatMap((attachment) => attachment.aliases);
  const made = await issueServer(
    unique(['localhost', '127.0.0.1', '::1', ...addresses, ...aliases]),
    825,
  );
  return [signed(made.fingerprint), { ...secrets, tls_cert: made.certificate, tls_key: made.key }];
}

function planChange(
  record: SessionRecord,
  wanted: Blueprint[],
  { current, declaration }: Job,
  vitals: Vitals,
): Omit<Change, 'secrets' | 'takeDown'> {
  const existing = current?.sidecars ?? [];
  const volume = sessionVolume(record.id);
  return {
    ...planSidecars(
      wanted,
      existing,
      (sidecar) => !sidecarFault(sidecar, vitals) && !hasTwin(sidecar, existing),
    ),
    record,
    origin: declaration.origin,
    attachments: current?.attachments ?? [],
    stranded: existing.filter((sidecar) => isStranded(sidecar, vitals)),
    putBack: (current?.stopped ?? []).filter((name) => !record.stopped.includes(name)),
    volume: {
      exists: existing.some(({ container }) =>
        container.volumes.some(({ name }) => name === volume),
      ),
      needed: wanted.some(({ definition }) => definition.mounts?.length),
    },
  };
}

function asSession({ record, links }: Wiring, { origin }: Declaration): Session {
  return { ...record, links, origin, sidecars: [] };
}

interface Proposal {
  change: Change;
  wiring: Wiring;
  waitsFor?: string;
}

function isEmpty({ create, remove, takeDown }: Change): boolean {
  return create.length + remove.length + takeDown.length === 0;
}

async function propose(context: Context, job: Job, lessons: Lessons): Promise<Proposal> {
  const { declaration, world, current } = job;
  const vitals = await readVitals(context.engine, current ? [current] : []);
  const isRepointed = namesSomethingElse(declaration, current);
  try {
    const gathered = await gatherFacts(context, job);
    const id = sessionId(declaration);
    const facts = {
      ...gathered,
      otherSessions: world.sessions.filter((session) => session.id !== id),
    };
    if (current && isRepointed) refuseSlips(declaration, facts, current);
    const unsigned = wire(declaration, facts, lessons, current);
    const wired = asSession(unsigned, declaration);
    remember(world, id, wired);
    const [wiring, secrets] = await withCertificate(job, unsigned);
    const replaced = declaration.spec.kind === 'alias' ? (facts.subject?.replicas ?? []) : [];
    const takeDown = replaced.filter(isActive).map(({ name }) => name);
    return {
      wiring,
      change: {
        ...planChange(wiring.record, layOut(wiring, facts), job, vitals),
        secrets,
        takeDown,
        refuseRivals: listensOnHost(declaration.spec)
          ? undefined
          : async () => {
              const others = (await observeSessions(context.engine)).filter(
                (other) => !world.decided.has(other.id),
              );
              refuseRivals(wired, others, world.containers);
            },
      },
    };
  } catch (error) {
    if (!(error instanceof NotUpError && job.mayWait)) throw error;
    const isUnknown = error instanceof UnknownNameError;
    if (isUnknown && isRepointed) throw error;
    const record = bareRecord(declaration);
    const change = {
      ...planChange(record, [placeholder(record, context.image ?? DEFAULT_IMAGE)], job, vitals),
      secrets: declaration.secrets ?? {},
      takeDown: [],
    };
    // What is there already keeps its ports and its route for when the target returns.
    const stays =
      current &&
      fingerprint(current) === fingerprint(declaration) &&
      !(error instanceof NoPortsError);
    return {
      wiring: { record, links: [], notes: [] },
      change: stays ? { ...change, create: [], remove: [] } : change,
      waitsFor:
        isUnknown && error.nearMatch ? `${error.message}. ${error.nearMatch}` : error.message,
    };
  }
}

/** A session keeps the image that it started with, and who attached to it, while it stays the same. */
function carryingOver(context: Context, job: Job): [Context, Job] {
  const { declaration, current } = job;
  const same = current && fingerprint(current) === fingerprint(declaration) ? current : undefined;
  const hasStarted = same && (!isPlaceholder(same) || same.origin.image);
  const image = declaration.spec.image ?? (hasStarted ? same.origin.image : context.image);
  const { attached } = (current ?? declaration).origin;
  const origin = { ...declaration.origin, image, attached };
  return [
    { ...context, image },
    { ...job, declaration: { ...declaration, origin } },
  ];
}

/** Whether converging would change anything. */
export async function wouldChange(context: Context, job: Job): Promise<boolean> {
  const lessons: Lessons = { busyPorts: new Map(), noNft: false };
  try {
    return !isEmpty((await propose(...carryingOver(context, job), lessons)).change);
  } finally {
    remember(job.world, sessionId(job.declaration), job.current);
  }
}

/** Makes one session what its declaration says. The caller holds its lock. */
export async function converge(...given: [Context, Job]): Promise<Outcome> {
  const [context, job] = carryingOver(...given);
  const id = sessionId(job.declaration);
  const lessons: Lessons = { busyPorts: new Map(), noNft: false };
  let session = job.current;
  try {
    for (let attempt = 1; ; attempt++) {
      const { change, wiring, waitsFor } = await propose(context, job, lessons);
      if (session && isEmpty(change))
        return { session, changed: false, waitsFor, notes: wiring.notes };
      if (context.isRehearsal && (await foresee(context, job.world, wiring, lessons))) continue;
      try {
        if (!context.isRehearsal) await apply(context, change);
      } catch (error) {
        if (attempt < MAX_ATTEMPTS && (await learn(context, error, wiring, lessons))) continue;
        throw error;
      }
      const made = context.isRehearsal ? undefined : await observeSession(context.engine, id);
      session = made ?? asSession(wiring, job.declaration);
      return { session, changed: true, waitsFor, notes: wiring.notes };
    }
  } finally {
    remember(job.world, id, session);
  }
}

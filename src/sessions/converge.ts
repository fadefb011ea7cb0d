import { hostAddresses, readPlatform } from '../engine/platform';
import { describePortHolder } from '../engine/sockets';
import { isWildcard } from '../model/addresses';
import { unique } from '../model/collections';
import { NotUpError } from '../model/errors';
import { isActive } from '../model/inventory';
import type { Session, SessionRecord } from '../model/session';
import {
  fingerprint,
  listensOnHost,
  sessionId,
  type Declaration,
  type Secrets,
} from '../model/spec';
import type { Facts, Lessons, Wiring } from '../sidecar/facts';
import { layOut, placeholder, sessionVolume, type Blueprint } from '../sidecar/layout';
import { NoPortsError } from '../sidecar/served-ports';
import { bareRecord, wire } from '../sidecar/wiring';
import { apply, type Change } from './apply';
import type { Context } from './context';
import { findEnd } from './destination';
import { hasTwin, isStranded, sidecarFault } from './health';
import { LaunchError } from './launch';
import { observeSession, remember, type World } from './observe';
import { planSidecars } from './plan';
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
  return {
    ...subject,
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
  { current }: Job,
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
  try {
    const gathered = await gatherFacts(context, job);
    const id = sessionId(declaration);
    const facts = {
      ...gathered,
      otherSessions: world.sessions.filter((session) => session.id !== id),
    };
    const unsigned = wire(declaration, facts, lessons, current);
    remember(world, id, { ...unsigned.record, links: unsigned.links, sidecars: [] });
    const [wiring, secrets] = await withCertificate(job, unsigned);
    const replaced = declaration.spec.kind === 'alias' ? (facts.subject?.replicas ?? []) : [];
    const takeDown = replaced.filter(isActive).map(({ name }) => name);
    return {
      wiring,
      change: {
        ...planChange(wiring.record, layOut(wiring, facts), job, vitals),
        secrets,
        takeDown,
      },
    };
  } catch (error) {
    if (!(error instanceof NotUpError && job.mayWait)) throw error;
    const record = bareRecord(declaration);
    const change = {
      ...planChange(record, [placeholder(record)], job, vitals),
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
      waitsFor: error.message,
    };
  }
}

/** Whether converging would change anything. */
export async function wouldChange(context: Context, job: Job): Promise<boolean> {
  return !isEmpty((await propose(context, job, { busyPorts: new Map(), noNft: false })).change);
}

/** Whether a failed start taught something that makes another attempt worth while. */
async function learn(
  context: Context,
  error: unknown,
  { links }: Wiring,
  lessons: Lessons,
): Promise<boolean> {
  if (!(error instanceof LaunchError)) return false;
  const { busyPort, lacksNft } = error;
  if (busyPort && !lessons.busyPorts.has(busyPort)) {
    lessons.busyPorts.set(
      busyPort,
      (await describePortHolder(context.engine, busyPort)) ?? 'another program',
    );
    return true;
  }
  if (!lacksNft || lessons.noNft || !links.some(({ relay }) => relay === 'kernel')) return false;
  lessons.noNft = true;
  return true;
}

/** Makes one session what its declaration says. The caller holds its lock. */
export async function converge(context: Context, job: Job): Promise<Outcome> {
  const id = sessionId(job.declaration);
  const lessons: Lessons = { busyPorts: new Map(), noNft: false };
  let session = job.current;
  try {
    for (let attempt = 1; ; attempt++) {
      const { change, wiring, waitsFor } = await propose(context, job, lessons);
      if (session && isEmpty(change))
        return { session, changed: false, waitsFor, notes: wiring.notes };
      try {
        await apply(context, change);
      } catch (error) {
        if (attempt < MAX_ATTEMPTS && (await learn(context, error, wiring, lessons))) continue;
        throw error;
      }
      session = (await observeSession(context.engine, id)) ?? {
        ...wiring.record,
        links: wiring.links,
        sidecars: [],
      };
      return { session, changed: true, waitsFor, notes: wiring.notes };
    }
  } finally {
    remember(job.world, id, session);
  }
}

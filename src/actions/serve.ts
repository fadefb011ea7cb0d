import { once } from 'node:events';
import { inspectContainer } from '../docker/containers';
import type { Context } from '../docker/context';
import { NoPortsError } from '../kinds/served-ports';
import type { SessionInfo } from '../model/api';
import {
  messageWithHint,
  NotUpError,
  PortsideError,
  ProblemsError,
  TakenError,
} from '../model/errors';
import { composeService, type ContainerDetails } from '../model/inventory';
import { shortName } from '../model/references';
import { SHARED_PORTS, schemeOf, urlOf } from '../model/served';
import type { Origin } from '../model/spec';
import type { Session } from '../model/session';
import { readListing } from '../reconcile/observe/listing';
import { toSessionInfo } from '../reconcile/report/info';
import { sharedNameOf } from '../relays';
import type { SessionFlags } from '../spec/session-input';
import { mapLimited, unique } from '../util/collections';
import { formatList } from '../util/text';
import { makerOf, withContext, type Client } from './client';
import { neverAborted } from './handles';
import { repairInProcess } from './repairs';
import { serveAgain } from './serve-again';
import { startFromFlags, stop } from './sessions';

/** A service that has just started is watched for more ports, and those waits should overlap. */
const AT_ONCE = 16;

/** The services of the project that the command means, each as an explicit TARGET. */
async function servicesOfProject(
  client: Client,
  context: Context,
  named?: string,
): Promise<string[]> {
  const { findScope } = await import('../connect/scope');
  const { project, listing } = await findScope(context, client.invocation, named, []);
  const references = [
    ...listing.containers
      .flatMap((each) => composeService(each) ?? [])
      .map((each) => `service/${each.project}/${each.name}`),
    // Under `run`, a service may have no container.
    ...listing.sessions.flatMap(({ target }) => target ?? []),
  ];
  return unique(references.filter((each) => each.startsWith(`service/${project}/`))).sort();
}

function serveOne(
  client: Client,
  context: Context,
  flags: SessionFlags,
  origin: Origin,
): Promise<Session> {
  return startFromFlags(client, context, flags, origin).catch(async (error: unknown) => {
    const holder = error instanceof TakenError && error.bySession;
    const session = holder && (await serveAgain(client, context, flags, holder, !origin.attached));
    if (!session) throw error;
    return session;
  });
}

/** Serves the target, or else each web service of the project. One that fails does not stop the others. */
async function serveAll(
  client: Client,
  context: Context,
  flags: SessionFlags,
  origin: Origin,
): Promise<[Session[], string[]]> {
  if (flags.target !== undefined) {
    return [[await serveOne(client, context, flags, origin)], []];
  }
  const leftOut: string[] = [];
  const problems: string[] = [];
  const start = (target: string): Promise<Session | []> =>
    serveOne(client, context, { ...flags, target }, origin).catch((error: unknown) => {
      // A wrong flag is wrong for every service.
      if (error instanceof ProblemsError || context.signal.aborted) throw error;
      if (error instanceof NotUpError) {
        leftOut.push(
          `${shortName(target)} (${error instanceof NoPortsError ? 'no web port' : 'not running'})`,
        );
      } else {
        problems.push(`${shortName(target)}: ${messageWithHint(error)}`);
      }
      return [];
    });
  const sessions = (
    await mapLimited(await servicesOfProject(client, context, flags.project), start, AT_ONCE)
  ).flat();
  if (leftOut.length > 0) context.progress.note(`Left out ${formatList(leftOut.sort(), 20)}.`);
  if (sessions.length + problems.length > 0) return [sessions, problems];
  throw new NotUpError(
    'the project has no web service that runs',
    'Name a port, as in `portside serve web 3000`.',
  );
}

export type OnServed = (sessions: SessionInfo[]) => void;

/** `portside serve`: starts sessions that outlast this process. */
export function serve(client: Client, flags: SessionFlags, onReady: OnServed): Promise<void> {
  return withContext(client, {}, async (context) => {
    const [sessions, problems] = await serveAll(client, context, flags, {});
    onReady(sessions.map((each) => toSessionInfo(each)));
    if (problems.length > 0) throw new ProblemsError(problems);
  });
}

/** Opens the router's port on this machine too. `onReady` gets the sessions with the URLs that they have here. */
async function bringHere(context: Context, sessions: Session[], onReady: OnServed): Promise<void> {
  const [first] = sessions as [Session];
  const { forwardToContainer } = await import('../local-forward/forward');
  const locate = async (): Promise<ContainerDetails> => {
    const router = await inspectContainer(context.engine, sharedNameOf(first) ?? '');
    if (router) return router;
    throw new PortsideError('the router is not running');
  };
  const to = first.routes[0]?.listen ?? 0;
  const candidates = first.spec.port ? [to] : [...SHARED_PORTS[schemeOf(first.spec)], 0];
  await forwardToContainer(context, locate, to, candidates, (port) =>
    onReady(
      sessions.map((each) => ({
        ...toSessionInfo(each),
        url: urlOf(each.spec, each.hostName ?? '', port),
      })),
    ),
  );
}

/** `serve --attach` and `--local`: serves until the command is interrupted. */
export function serveMeanwhile(
  client: Client,
  flags: SessionFlags,
  isLocal: boolean,
  onReady: OnServed,
): Promise<void> {
  return withContext(client, {}, async (context) => {
    const maker = await makerOf(client, context);
    try {
      const [sessions, problems] = await serveAll(client, context, flags, {
        maker,
        attached: true,
      });
      if (problems.length > 0) throw new ProblemsError(problems);
      const made = sessions.filter(({ origin }) => origin.maker === maker);
      if (made.length > 0) await repairInProcess(client, context, made);
      if (isLocal) await bringHere(context, sessions, onReady);
      else onReady(sessions.map((each) => toSessionInfo(each)));
      await untilAborted(context.signal);
    } finally {
      const own = (await readListing(context.engine)).sessions.filter(
        ({ origin }) => origin.maker === maker,
      );
      await mapLimited(own, (each) => stop(client, each, neverAborted()));
    }
  });
}

/** Keeps this process alive until the signal aborts. */
async function untilAborted(signal: AbortSignal): Promise<void> {
  const timer = setInterval(() => undefined, 2 ** 30);
  if (!signal.aborted) await once(signal, 'abort');
  clearInterval(timer);
}

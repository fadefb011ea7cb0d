import type { Context } from '../docker/context';
import type { Abortable, InProject, Ports, SessionInfo, SessionOptions } from '../model/api';
import type { Session } from '../model/session';
import type { Identity, Origin } from '../model/spec';
import { readListing } from '../reconcile/observe/listing';
import type { ChooseServices } from '../reconcile/operations/start';
import { stopSession, stopUnstarted } from '../reconcile/operations/stop';
import { withUnstarted } from '../reconcile/report/failures';
import { toSessionInfo } from '../reconcile/report/info';
import { selectSessions, type Selection } from '../reconcile/report/select';
import type { SessionFlags } from '../spec/session-input';
import { readReports } from '../state/controller-reports';
import { contextFor, withContext, type Client } from './client';
import { requestKeeper } from './repairs';
import { ProjectNames } from './projects';

// Modules that load zod or yaml are imported on demand, so that `status` and `stop` start quickly.

export function servicesOf(
  client: Client,
  context: Context,
  { project }: InProject,
): ChooseServices {
  return (spec, listing) =>
    new ProjectNames(context, client.invocation, listing, project).spec(spec);
}

export async function startFromFlags(
  client: Client,
  context: Context,
  flags: SessionFlags,
  origin: Origin = {},
): Promise<Session> {
  const { readFlags } = await import('../spec/session-input');
  const { startSession } = await import('../reconcile/operations/start');
  const folder = client.invocation.cwd;
  const declaration = readFlags({ image: context.image, ...flags }, folder);
  const session = await startSession(
    context,
    { ...declaration, origin: { folder, ...origin } },
    servicesOf(client, context, flags),
  );
  await requestKeeper(client, context, { isNeeded: session.origin.attached });
  return session;
}

/** Starts a session that outlasts this process. */
export function start(client: Client, flags: SessionFlags): Promise<SessionInfo> {
  return withContext(client, {}, async (context) =>
    toSessionInfo(await startFromFlags(client, context, flags)),
  );
}

export function retarget(
  client: Client,
  name: string,
  destination: string,
  options?: Abortable & InProject,
): Promise<SessionInfo> {
  return withContext(client, options, async (context) => {
    const { retargetSession } = await import('../reconcile/operations/retarget');
    const moved = await retargetSession(context, name, destination, (text, listing) =>
      new ProjectNames(context, client.invocation, listing, options?.project).destination(text),
    );
    await requestKeeper(client, context);
    return toSessionInfo(moved);
  });
}

export function startAgain(
  client: Client,
  name: string,
  options?: Abortable,
): Promise<SessionInfo> {
  return withContext(client, options, async (context) => {
    const { startStopped } = await import('../reconcile/operations/start-stopped');
    const session = await startStopped(context, name);
    await requestKeeper(client, context);
    return toSessionInfo(session);
  });
}

/** Returns a key that tells a session from a later one of the same name. */
export function handleKey({ id, origin }: Session): string {
  return `${id} ${origin.startId ?? ''}`;
}

/** Stops a session. Returns false if it had stopped already. */
export function stop(client: Client, session: Session, options?: Abortable): Promise<boolean> {
  return withContext(client, options, async (context) => {
    client.handleCounts.delete(handleKey(session));
    await client.repairer?.delete([session]);
    if (session.sidecars.length === 0) return stopUnstarted(context, session);
    return stopSession(context, session.id, true, session.origin);
  });
}

/** Returns the sessions that `stop` means. A session that a controller cannot start is selected only by its name. */
async function selectIn(
  client: Client,
  context: Context,
  selection: Selection,
): Promise<Session[]> {
  const { engine } = context;
  const [listing, reports] = await Promise.all([readListing(engine), readReports(engine)]);
  const { names, target, project } = selection;
  const sessions = names.length > 0 ? withUnstarted(reports, listing.sessions) : listing.sessions;
  const projectNames = new ProjectNames(context, client.invocation, listing, project);
  const selected = selectSessions(
    { ...listing, sessions },
    { ...selection, target: target && (await projectNames.service(target)) },
  );
  if (names.length > 0) projectNames.noteOtherProjects(selected);
  return selected;
}

export function select(client: Client, selection: Selection): Promise<Session[]> {
  return selectIn(client, contextFor(client), selection);
}

export function stopByName(client: Client, name: string, options?: Abortable): Promise<void> {
  return withContext(client, options, async (context) => {
    for (const session of await selectIn(client, context, { names: [name] })) {
      await stop(client, session, options);
    }
  });
}

/** A provider's options have the names of the flags. */
export type ProviderOptions = SessionOptions & { ports?: Ports };

function providerIdentity(project: string, service: string): Identity {
  return { source: 'compose', set: project, name: service };
}

/** Starts a service's alias, when `docker compose up` calls Portside as the service's provider. */
export function provide(
  client: Client,
  project: string,
  service: string,
  options: ProviderOptions,
): Promise<SessionInfo> {
  return withContext(client, {}, async (context) => {
    const { readFlags } = await import('../spec/session-input');
    const provider = await import('../reconcile/operations/provider');
    const target = `service/${project}/${service}`;
    const flags = { image: context.image, ...options, kind: 'alias', target };
    const declaration = {
      ...readFlags(flags, client.invocation.cwd),
      ...providerIdentity(project, service),
    };
    const session = await provider.provide(context, declaration);
    await requestKeeper(client, context);
    return toSessionInfo(session);
  });
}

/** Stops a provider's alias, for `docker compose down`. Returns whether the service had a session. */
export function withdraw(client: Client, project: string, service: string): Promise<boolean> {
  return withContext(client, {}, async (context) => {
    const provider = await import('../reconcile/operations/provider');
    return provider.withdraw(context, providerIdentity(project, service));
  });
}

// Opens a connection: reads the project and the service, and starts their sessions.
import { resolve } from 'node:path';
import type { Context } from '../docker/context';
import type { ConnectOptions, FilterOptions, Ports } from '../model/api';
import { RENEW_IMAGE } from '../model/definition';
import { InvalidError } from '../model/errors';
import { splitMappings } from '../model/ports';
import { isDockerName } from '../model/references';
import type { Session } from '../model/session';
import type { Origin } from '../model/spec';
import { variablesOf, type Variable } from '../model/variables';
import { LaunchError } from '../reconcile/apply/launch';
import { readListing, readSessions } from '../reconcile/observe/listing';
import { listingWithoutOrphans } from '../reconcile/operations/start';
import { FASTEST_RELAY } from '../relays';
import { otherCheckoutWarning } from '../spec/compose/other-checkout';
import type { Invocation } from '../spec/text-file';
import { sessionFolder } from '../state/session-files';
import { quote } from '../util/text';
import { ensureCarrier } from '../controller/carrier';
import { readServiceFromConfig } from './compose-config';
import { lookAhead } from './look-ahead';
import { neighbourhoodOf } from './neighbourhood';
import { OpenConnection } from './open-connection';
import { onThisMachine, refuseUnbindable, releasePorts } from './own-ports';
import { refuseReservedPorts, refuseIfOvertaken } from './reserved-ports';
import { chooseProject, readProject, requireUp } from './project';
import { chooseRoute, WITHOUT_TUNNEL, type ConnectionRoute } from './route';
import { readServiceFromContainer } from './service';
import { earlierSessions, refuseSecondTaker, startSet } from './sets';
import { chooseFilteredStandIn, chooseStandIn } from './stand-in';
import { neighbourVariables } from './variables';
import { checkEnvFile, writeEnvFile } from './variables/env-file';
import { readOverrides } from './variables/overrides';

export interface ConnectRequest extends ConnectOptions {
  service?: string;
  ports?: Ports;
  /** The connection is for a command that is yet to bind its ports. */
  forCommand?: boolean;
  /** The request comes from portside.yaml, which is then where to change it. */
  isSaved?: boolean;
  /** Called once the request is found valid, before its sessions start. */
  beforeChange?: () => Promise<void>;
}

function filterOf({ header, path }: ConnectRequest): FilterOptions | undefined {
  return header === undefined && path === undefined ? undefined : { header, path };
}

function checkRequest(request: ConnectRequest): string[] {
  const { service, ports, stop } = request;
  if (filterOf(request) && stop) {
    throw new InvalidError('a filter needs the container running, so it cannot go with --stop');
  }
  if (filterOf(request) && service === undefined) {
    throw new InvalidError('--header and --path need a service');
  }
  const mappings = [ports ?? []].flat().map(String);
  if (mappings.length > 0 && splitMappings(mappings).length === 0) {
    throw new InvalidError('the list of ports is empty');
  }
  const forCallers = [
    stop && '--stop',
    mappings.length > 0 && 'ports',
    filterOf(request) && 'a filter',
  ].find(Boolean);
  if (request.callers === false && forCallers) {
    throw new InvalidError(
      `--no-callers leaves the service alone, so it cannot go with ${forCallers}`,
    );
  }
  if (service !== undefined && !isDockerName(service)) {
    throw new InvalidError(
      `${quote(String(service))} is not a service's name`,
      'Name another project with -p.',
    );
  }
  if (service === undefined && (mappings.length > 0 || stop)) {
    throw new InvalidError(`${stop ? '--stop needs' : 'ports need'} a service`);
  }
  return mappings;
}

async function openOnRoute(
  context: Context,
  invocation: Invocation,
  request: ConnectRequest,
  makerOrigin: Origin,
  routing: Promise<ConnectionRoute>,
): Promise<OpenConnection> {
  const mappings = checkRequest(request);
  const overrides = readOverrides(request, invocation.env);
  const { service: name, stop = false } = request;
  const listed = listingWithoutOrphans(context);
  const chosen = chooseProject(invocation, request, context.signal);
  const [project, listing, { route, origin: tunnelOrigin }] = await Promise.all([
    Promise.all([chosen, listed]).then((both) => readProject(...both, context.signal, name)),
    listed.then((each) => lookAhead(context.engine, each, invocation.cwd, request.project)),
    routing,
  ]);
  requireUp(project, listing);
  const warning = otherCheckoutWarning((await chosen).local, listing.containers);
  if (warning) context.progress.note(warning);
  const service =
    name === undefined
      ? undefined
      : ((await readServiceFromContainer(context, listing, project, name)) ??
        (await readServiceFromConfig(context, project, name)));

  const leavesCallers = (service && request.callers === false) || undefined;
  const earlier = makerOrigin.maker
    ? []
    : earlierSessions(
        listing,
        { project: project.name, service: name, leavesCallers },
        tunnelOrigin,
      );
  const filter = filterOf(request);
  const taken = leavesCallers ? undefined : service;
  const standIn =
    taken &&
    (filter
      ? chooseFilteredStandIn(taken, mappings, filter, listing.sessions)
      : chooseStandIn(taken, mappings, stop, listing.sessions, earlier));
  const ports = standIn?.ports ?? [];
  const origin: Origin = {
    ...makerOrigin,
    ...tunnelOrigin,
    folder: invocation.cwd,
    relay: FASTEST_RELAY,
  };
  const variables = [...(service?.environment ?? []), ...overrides.set];
  const scope = await neighbourhoodOf(
    context,
    listing,
    project,
    service,
    ports,
    variables,
    leavesCallers,
  );
  const wanted = { scope, origin, service, standIn, stop, route, image: context.image };

  refuseSecondTaker(listing, wanted, earlier);
  const here = onThisMachine(listing, origin);
  const reservation = {
    project: project.name,
    service: name,
    ports,
    forCommand: request.forCommand,
  };
  refuseReservedPorts(here, reservation, earlier);
  if (standIn && request.forCommand) {
    await refuseUnbindable(context, here, taken, standIn, request.isSaved);
  }
  if (standIn?.detail) context.progress.info(standIn.detail);
  if (standIn?.warning) context.progress.note(standIn.warning);
  await request.beforeChange?.();
  const sessions = await startSet(context, listing, wanted);
  const folder = await sessionFolder(context, sessions.at(-1) as Session);
  const parts = { scope, sessions, folder, service, ports, overrides };
  const connection = new OpenConnection(context, parts);
  return connection.closingOnFailure(async () => {
    const now = onThisMachine(await readListing(context.engine), origin);
    await refuseIfOvertaken(context, now, reservation, sessions);
    if (await releasePorts(context, now, reservation)) {
      // Connections that start together make room for each other, which changes this one's routes too.
      const all = await readSessions(context.engine);
      parts.sessions = sessions.map((own) => all.find(({ id }) => id === own.id) ?? own);
    }
    if (route && makerOrigin.attached) await connection.openTunnels();
    else if (route) await ensureCarrier(context, sessions, ports, invocation.env);
    await connection.refresh(listing, parts.sessions);
    return connection;
  });
}

export async function openConnection(
  context: Context,
  invocation: Invocation,
  request: ConnectRequest,
  makerOrigin: Origin,
): Promise<OpenConnection> {
  const routing = chooseRoute(context, request.route);
  // If the request is refused first, nothing awaits `routing`, and its rejection would be unhandled.
  routing.catch(() => undefined);
  try {
    return await openOnRoute(context, invocation, request, makerOrigin, routing);
  } catch (error) {
    const lacksTunnel = error instanceof LaunchError && error.lacks === 'luajit';
    if (!lacksTunnel || !(await routing).isOptional) throw error;
    context.progress.note(
      `The sidecar's image has no LuaJIT, so there is no tunnel, and neighbours cannot have their real ports. ${RENEW_IMAGE}`,
    );
    return openOnRoute(context, invocation, request, makerOrigin, Promise.resolve(WITHOUT_TUNNEL));
  }
}

/** Opens a connection for a process that Portside does not start, and returns it with that process's variables. */
export async function connectWithEnvironment(
  context: Context,
  invocation: Invocation,
  request: ConnectRequest,
  makerOrigin: Origin,
): Promise<[OpenConnection, Variable[]]> {
  const path = request.envFile === undefined ? undefined : resolve(invocation.cwd, request.envFile);
  // Where nobody would see the variables, no secret is copied for them.
  const wantsVariables = Boolean(path ?? makerOrigin.maker);
  const { set, unset } = readOverrides(request, invocation.env);
  if (!wantsVariables && set.length + unset.length > 0) {
    const hint = 'Add --env-file FILE, or use `portside run`.';
    throw new InvalidError(
      '-e and --unset change the variables, and nothing would get those',
      hint,
    );
  }
  if (path) checkEnvFile(path);
  const connection = await openConnection(context, invocation, request, makerOrigin);
  if (!wantsVariables) return [connection, []];
  return connection.closingOnFailure(async () => {
    const shell = variablesOf(invocation.env);
    const neighbourHosts = neighbourVariables(connection.neighbours);
    const { variables } = await connection.environment('none', shell, neighbourHosts);
    const warnings = path ? writeEnvFile(path, variables) : [];
    for (const warning of warnings) context.progress.note(warning);
    return [connection, variables];
  });
}

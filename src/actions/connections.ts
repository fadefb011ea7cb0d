import type { Launch, Watch } from '../connect/command';
import type { ConnectRequest } from '../connect/connection';
import type { OpenConnection } from '../connect/open-connection';
import type { Progress } from '../docker/context';
import type {
  Connection,
  ConnectionInfo,
  HostsLine,
  ProjectOptions,
  SessionInfo,
} from '../model/api';
import { toSessionInfo } from '../reconcile/report/info';
import { hasLink } from '../transports';
import { makerOf, withContext, type Client } from './client';
import { neverAborted, toHandle } from './handles';
import { repairInProcess, requestKeeper } from './repairs';

export interface RunRequest extends ConnectRequest {
  /** The user's command and its arguments. */
  line: string[];
  /** Whether to give the command the names of the project's containers. */
  names: boolean;
  /** The folder from which the Compose project is found, and the command's own. Both are this process's by default. */
  folder?: string;
  dir?: string;
}

/** Closes the connection. Returns whether all that the user's process had sent was delivered. */
async function closeConnection(client: Client, connection: OpenConnection): Promise<boolean> {
  await client.repairer?.delete(connection.parts.sessions);
  return connection.close();
}

/** `portside run`: keeps a connection open for as long as `runCommand` takes, and returns its exit status. */
export function run(
  client: Client,
  request: RunRequest,
  runCommand: (launch: Launch) => Promise<number>,
  progress: Progress = client.progress,
): Promise<number> {
  return withContext(client, {}, async (shared) => {
    const context = { ...shared, progress };
    const { openConnection } = await import('../connect/connection');
    const { withLaunch } = await import('../connect/command');
    const beforeChange = (): Promise<void> => requestKeeper(client, context, { isAhead: true });
    const invocation = { ...client.invocation, cwd: request.folder ?? client.invocation.cwd };
    const connection = await openConnection(
      context,
      invocation,
      { ...request, forCommand: true, beforeChange },
      { maker: await makerOf(client, context), attached: true },
    );
    // `watch` runs after the command has started, since the command needs neither the keeper nor the repairer.
    const watch: Watch = async (watcher) => {
      await requestKeeper(client, context);
      const repairer = await repairInProcess(client, shared, connection.parts.sessions);
      repairer.watchers.add((listing) => connection.tunnels?.follow(listing.sessions));
      repairer.watchers.add(watcher);
    };
    const running = withLaunch(context, invocation, connection, request, watch, runCommand);
    await Promise.allSettled([running]);
    const isDelivered = await closeConnection(client, connection);
    const status = await running;
    // A command that has lost data has not succeeded, though it cannot know that.
    return status === 0 && !isDelivered ? 1 : status;
  });
}

/** `portside connect`: makes a connection that lasts until `disconnect`. */
export function connect(client: Client, request: ConnectRequest): Promise<ConnectionInfo> {
  return withContext(client, {}, async (context) => {
    const { connectWithEnvironment } = await import('../connect/connection');
    const [connection] = await connectWithEnvironment(context, client.invocation, request, {});
    if (connection.parts.sessions.some(({ stopped }) => stopped.length > 0)) {
      context.progress.note(`${connection.info.service ?? ''} is stopped meanwhile.`);
    }
    await requestKeeper(client, context);
    return connection.info;
  });
}

/** Makes a connection that this process repairs, and that its handle stops. */
export function connectWithHandle(client: Client, request: ConnectRequest): Promise<Connection> {
  return withContext(client, request, async (context) => {
    const { connectWithEnvironment } = await import('../connect/connection');
    const origin = { maker: await makerOf(client, context) };
    const [connection, variables] = await connectWithEnvironment(
      context,
      client.invocation,
      request,
      origin,
    );
    await requestKeeper(client, context);
    // The carrier of a tunnel repairs its sessions itself.
    const unlinked = connection.parts.sessions.filter((each) => !hasLink(each));
    if (unlinked.length > 0) await repairInProcess(client, context, unlinked);
    const stop = async (): Promise<void> => {
      await withContext(client, neverAborted(), () => closeConnection(client, connection));
    };
    return toHandle({ ...connection.info, environment: Object.fromEntries(variables) }, stop, stop);
  });
}

export function disconnect(
  client: Client,
  service: string | undefined,
  options: ProjectOptions,
): Promise<SessionInfo[]> {
  return withContext(client, options, async (context) => {
    const sets = await import('../connect/sets');
    const stopped = await sets.disconnect(context, client.invocation, service, options);
    await client.repairer?.delete(stopped);
    return stopped.map((session) => toSessionInfo(session, { state: 'stopped', reason: null }));
  });
}

export function hosts(client: Client, options: ProjectOptions): Promise<HostsLine[]> {
  return withContext(client, options, async (context) => {
    const { readHostsLines } = await import('../connect/hosts');
    return readHostsLines(context, client.invocation, options);
  });
}

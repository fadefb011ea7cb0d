import type { Logger } from 'pino';
import { progressTo } from '../controller/logging';
import type { Repairer } from '../controller/repairer';
import type { ControllerOptions } from '../controller/options';
import { ensureKeeper, isKeeperOff, type KeeperConfig } from '../controller/start-keeper';
import type { Context } from '../docker/context';
import type { Session } from '../model/session';
import { contextFor, type Client } from './client';

// This process, the keeper and a controller can all repair a session. controller/ownership.ts says which one does.

export async function repairInProcess(
  client: Client,
  context: Context,
  sessions: Session[],
): Promise<Repairer> {
  const { Repairer } = await import('../controller/repairer');
  client.repairer ??= new Repairer(context, client.invocation.env);
  for (const session of sessions) client.repairer.add(session);
  return client.repairer;
}

interface KeeperRequest {
  /** Start it before the sessions exist. */
  isAhead?: boolean;
  /** A session must be stopped if this process is killed, so only a client that refuses a keeper gets none. */
  isNeeded?: boolean;
}

/** Starts the keeper, if the client wants one and a session needs it. */
export async function requestKeeper(
  client: Client,
  context: Context,
  { isAhead, isNeeded = false }: KeeperRequest = {},
): Promise<void> {
  const { env } = client.invocation;
  if ((client.options.keeper ?? isNeeded) && !isKeeperOff(env)) {
    await ensureKeeper(context, env, isAhead);
  }
}

/** Makes this process the keeper, until no session needs one. */
export async function runKeeper(client: Client, config: KeeperConfig, log: Logger): Promise<void> {
  const { Keeper } = await import('../controller/keeper');
  await new Keeper(contextFor(client), config, log, client.invocation.env).run();
}

/** Makes this process a controller, until it is interrupted. A keeper then takes its sessions over. */
export async function control(
  client: Client,
  options: ControllerOptions,
  log: Logger,
): Promise<void> {
  const context = contextFor(client);
  const { runController } = await import('../controller/run');
  await runController(context, options, client.invocation, log);
  // In a container, the keeper would end with this process.
  if (process.pid !== 1) await requestKeeper(client, { ...context, progress: progressTo(log) });
}

/** Starts the controller in a container. Returns false if an identical one runs already. */
export async function detachController(
  client: Client,
  options: ControllerOptions,
  fromHost?: boolean,
): Promise<boolean> {
  const { startControllerContainer } = await import('../controller/container');
  return startControllerContainer(contextFor(client), options, client.invocation, fromHost);
}

/** Removes the detached controller. Returns whether there was one. */
export async function stopController(client: Client): Promise<boolean> {
  const { removeControllerContainer } = await import('../controller/container');
  const wasThere = await removeControllerContainer(contextFor(client));
  if (wasThere) await requestKeeper(client, contextFor(client));
  return wasThere;
}

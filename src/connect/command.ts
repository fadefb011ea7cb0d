import { join } from 'node:path';
import type { Context } from '../docker/context';
import type { ConnectionInfo } from '../model/api';
import { formatHostPort, formatPort, type PortRequest } from '../model/ports';
import type { Listing } from '../model/snapshot';
import { variablesOf, type Variable } from '../model/variables';
import type { Invocation } from '../spec/text-file';
import { formatList } from '../util/text';
import { addressesByName, byName, type KnownHost } from './names/known-hosts';
import { PrivateHosts } from './names/private-hosts';
import { RuntimeHooks } from './names/runtime-hooks';
import type { OpenConnection } from './open-connection';
import { hiddenShellWarning } from './variables';
import { findReferences } from './variables/references';
import type { NameSupport } from './variables/rewrite';

/** What starts a user's command, and what to tell the user about it. */
export interface Launch {
  line: string[];
  env: NodeJS.ProcessEnv;
  /** The command's folder, if that is not this process's. */
  dir?: string;
  info: ConnectionInfo;
  /** The service's ports, and the command's own that they lead to. */
  ports: PortRequest[];
  /** The command has only the service's variables and neighbours. */
  leavesCallers?: true;
  /** The service's containers that are stopped meanwhile. */
  stopped: string[];
  support: NameSupport;
  /** The names of the variables whose hosts were rewritten. */
  rewritten: string[];
}

/** Registers a watcher, which gets the Listing after each pass over the engine. */
export type Watch = (watcher: (listing: Listing) => void) => Promise<void>;

/** Returns a warning for each running neighbour whose ports have other numbers on this machine. */
function movedPortWarnings(neighbours: KnownHost[]): string[] {
  return neighbours.flatMap(({ name, address, ports, whyMoved, isDown }) => {
    if (!whyMoved || !address || isDown) return [];
    const moves = ports.flatMap(({ protocol, port, listen }) =>
      port === listen
        ? []
        : `${name}:${formatPort(port, protocol)} is at ${formatHostPort({ protocol, address, port: listen })}`,
    );
    return `${whyMoved}, so ${formatList(moves)}. Only Node and Python can call it by name.`;
  });
}

/** The hosts that these variables may name. */
function hostsIn(variables: Variable[]): string[] {
  return [...findReferences(variables).values()].flat().map(({ host }) => host);
}

/** Gives a command its names and variables, and keeps the names up to date for as long as `use` runs. */
export async function withLaunch<T>(
  { progress, signal }: Context,
  invocation: Invocation,
  connection: OpenConnection,
  { line, dir, names: wantsNames }: Pick<Launch, 'line' | 'dir'> & { names: boolean },
  watch: Watch,
  use: (launch: Launch) => Promise<T>,
): Promise<T> {
  const { folder, service, overrides, ports, sessions, scope } = connection.parts;
  // The command takes its folder from the shell that holds the hosts file.
  const where = { ...invocation, cwd: dir ?? invocation.cwd };
  const hosts = wantsNames ? await PrivateHosts.open(folder, where) : undefined;
  const hooks = wantsNames ? new RuntimeHooks(join(folder, 'names.json')) : undefined;
  const reported = new Set<string>();
  const named = service && hostsIn([...service.environment, ...overrides.set]);
  const publish = (): void => {
    const { neighbours } = connection;
    const knownHosts = [...connection.knownHosts, ...connection.sessionHosts];
    hosts?.set(addressesByName(knownHosts));
    hooks?.set(knownHosts);
    const known = byName(neighbours);
    const called = named?.map((name) => known.get(name)) ?? neighbours;
    for (const neighbour of hosts ? neighbours : []) {
      const [text] = movedPortWarnings([neighbour]);
      if (!text || reported.has(text)) continue;
      reported.add(text);
      // A service is unlikely to call a neighbour that none of its variables names.
      progress[called.includes(neighbour) ? 'note' : 'info'](text);
    }
  };
  // If the refresh fails, the next pass over the engine tries again.
  const watcher = (listing: Listing): void =>
    void connection
      .refresh(listing)
      .then(publish)
      .catch(() => undefined);
  try {
    publish();
    const withoutHosts = hooks ? 'node-and-python' : 'none';
    const support = hosts ? 'all' : withoutHosts;
    const shell = variablesOf(invocation.env);
    const { variables, rewritten } = await connection.environment(support, shell, shell);
    const hidden = service && hiddenShellWarning(service, variables, shell, overrides);
    if (hidden) progress.note(hidden);
    const env = Object.fromEntries(
      [...shell, ...variables].filter(([name]) => !overrides.unset.includes(name)),
    );
    signal.throwIfAborted();
    const running = use({
      line: hosts?.wrap(line) ?? line,
      env: { ...env, ...Object.fromEntries(hooks?.variables(env) ?? []), ...(dir && { PWD: dir }) },
      dir,
      info: connection.info,
      stopped: sessions.flatMap(({ stopped }) => stopped),
      ports,
      leavesCallers: scope.leavesCallers,
      support,
      rewritten,
    });
    await Promise.allSettled([running, watch(watcher)]);
    return await running;
  } finally {
    hosts?.close();
  }
}

import type { Context } from '../docker/context';
import { readPlatform } from '../docker/platform';
import { describePortUser } from '../docker/port-occupants';
import { networksOf } from '../kinds/neighbours/find';
import type { ConnectionInfo } from '../model/api';
import { formatPort, type PortRequest } from '../model/ports';
import { isPlaceholder, type Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import type { Neighbourhood } from '../model/spec';
import type { Variable } from '../model/variables';
import { toSessionInfo } from '../reconcile/report/info';
import { removeFolder } from '../state/session-files';
import { transportOf } from '../transports';
import { SessionTunnels } from '../tunnel/session-tunnels';
import {
  describeNeighbours,
  serviceHosts,
  sessionHosts,
  toNeighbourInfo,
  type KnownHost,
} from './names/known-hosts';
import { readNeighbours } from './neighbourhood';
import { onThisMachine } from './own-ports';
import type { Service } from './service';
import { stopSet } from './stop-set';
import { makeEnvironment, type Environment } from './variables';
import type { Overrides } from './variables/overrides';
import type { NameSupport } from './variables/rewrite';

export interface ConnectionParts {
  scope: Neighbourhood;
  /** The session of neighbours is the last. */
  sessions: Session[];
  /** The connection's private folder, which is removed with the session of neighbours. */
  folder: string;
  service?: Service;
  /** The service's ports, and the process's own that they lead to. */
  ports: PortRequest[];
  overrides: Overrides;
}

/** A set of sessions that lets a process on this machine be one of a Compose project's services. */
export class OpenConnection {
  neighbours: KnownHost[] = [];
  /** A variable that has one of these names is never rewritten, since the name tells the services apart. */
  sessionHosts: KnownHost[] = [];
  /** Set if this process holds the connection's tunnels itself, and no carrier does. */
  tunnels: SessionTunnels | undefined;
  /** Why each port has another number here. Finding a port's occupant is slow, so each is looked up once. */
  private readonly moveReasons = new Map<number, string>();

  constructor(
    private readonly context: Context,
    readonly parts: ConnectionParts,
  ) {}

  get info(): ConnectionInfo {
    const { project, service = null } = this.parts.scope;
    const sessions = this.parts.sessions.map((each) =>
      toSessionInfo(
        each,
        isPlaceholder(each) ? { state: 'waiting', reason: 'no neighbour has a port' } : undefined,
      ),
    );
    const neighbours = this.neighbours.map(toNeighbourInfo);
    return { set: sessions[0]?.set ?? '', project, service, sessions, neighbours };
  }

  get knownHosts(): KnownHost[] {
    const { service, ports, scope } = this.parts;
    const hosts = service ? serviceHosts(service, ports) : [];
    return [...hosts.filter(({ isSelf }) => !(isSelf && scope.leavesCallers)), ...this.neighbours];
  }

  async openTunnels(): Promise<void> {
    this.tunnels = new SessionTunnels(this.context, this.parts.sessions, this.parts.ports);
    await this.tunnels.start();
  }

  private async whyMoved(
    { ports }: KnownHost,
    listing: Listing,
    { spec, id, origin }: Session,
  ): Promise<string | undefined> {
    const { engine } = this.context;
    const { own, reserved } = this.parts.scope;
    const moved = ports.find(({ port, listen }) => port !== listen);
    if (!moved) return undefined;
    const { port, protocol } = moved;
    const subject = `Port ${formatPort(port, protocol)}`;
    const { areForwarded } = transportOf(spec).localPorts(await readPlatform(engine));
    if (areForwarded) return `${subject} has another number outside the VM`;
    if (own.includes(port)) return `${subject} is your own process's`;
    const known = this.moveReasons.get(port);
    if (known) return known;
    const here = onThisMachine(listing, origin);
    const sessions = here.sessions.filter((each) => each.id !== id);
    const user = await describePortUser(engine, { ...here, sessions }, port);
    const otherwise = reserved.includes(port) ? 'kept free for Compose' : 'not free here';
    const reason = `${subject} is ${user ? `in use by ${user}` : otherwise}`;
    this.moveReasons.set(port, reason);
    return reason;
  }

  /** Updates `neighbours` from the listing and the session's present routes. */
  async refresh(listing: Listing, sessions: Session[] = listing.sessions): Promise<void> {
    const { scope } = this.parts;
    const own = sessions.find(({ id }) => id === this.parts.sessions.at(-1)?.id);
    if (!own) return;
    const found = await readNeighbours(this.context, listing, scope, own.origin);
    const networks = networksOf(listing, scope);
    const neighbours = describeNeighbours(
      found,
      own.routes,
      onThisMachine(listing, own.origin),
      networks,
    );
    for (const each of neighbours) each.whyMoved = await this.whyMoved(each, listing, own);
    this.neighbours = neighbours;
    this.sessionHosts = sessionHosts(listing.sessions);
  }

  /** Returns the service's variables, adapted to this machine. With no service, `otherwise` is used instead. */
  async environment(
    support: NameSupport,
    shell: Variable[],
    otherwise: Variable[],
  ): Promise<Environment> {
    const { knownHosts, parts } = this;
    const environment = await makeEnvironment({ ...parts, knownHosts, support, shell, otherwise });
    for (const text of environment.details) this.context.progress.info(text);
    for (const text of environment.warnings) this.context.progress.note(text);
    return environment;
  }

  /**
   * Stops the sessions, and returns whether all that the user's process sent was delivered. The copied secrets
   * are removed even if the engine is out of reach, or someone else has removed the sidecars.
   */
  async close(): Promise<boolean> {
    try {
      return await stopSet(this.context, this.parts.sessions, this.tunnels);
    } finally {
      this.tunnels?.close();
      await removeFolder(this.parts.folder);
    }
  }

  closingOnFailure<T>(work: () => Promise<T>): Promise<T> {
    return work().catch(async (error: unknown) => {
      await this.close();
      throw error;
    });
  }
}

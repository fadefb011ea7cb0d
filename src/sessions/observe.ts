import { EngineError, type Engine } from '../engine/client';
import { inspectContainer, listContainers } from '../engine/containers';
import { listNetworks } from '../engine/networks';
import { groupBy, unique, uniqueBy } from '../model/collections';
import { PortsideError } from '../model/errors';
import {
  hasDns,
  isRunning,
  type Container,
  type ContainerDetails,
  type Network,
} from '../model/inventory';
import { isManaged, MANAGED, managedField, readSidecar } from '../model/labels';
import { fullName, linkKey, type Session, type Sidecar } from '../model/session';
import { fingerprint } from '../model/spec';
import { quote, some, suggestion } from '../model/text';

export type Inspected = Map<string, Promise<ContainerDetails | undefined>>;

/** What the engine shows. */
export interface World {
  /** The users' containers. */
  containers: Container[];
  networks: Network[];
  sessions: Session[];
  helpers: Container[];
  /** The containers that keep stop marks from being pruned. */
  anchors: Container[];
  /** The numbers of the host ports that sessions and containers held at the time. */
  heldPorts: Set<number>;
  /** The sessions that this process has decided on since. */
  decided: Set<string>;
  /** The containers that were inspected for their names, by id. */
  inspected: Inspected;
  /** Sidecars in a format that this release does not know. They are left alone. */
  unreadable: Container[];
}

/** A replacement that was cut short leaves two generations. The one that runs speaks for both. */
function toSession(sidecars: [Sidecar, ...Sidecar[]]): Session {
  const rank = ({ container }: Sidecar): number =>
    container.createdAt + (isRunning(container) ? 2 ** 50 : 0);
  const lead = sidecars.reduce((best, sidecar) => (rank(sidecar) > rank(best) ? sidecar : best));
  const isCurrent = (sidecar: Sidecar): boolean =>
    sidecar.hash === lead.hash ||
    JSON.stringify(sidecar.session) === JSON.stringify(lead.session) ||
    fingerprint(sidecar.session) === fingerprint(lead.session);
  const links = [lead, ...sidecars.filter(isCurrent)].flatMap((sidecar) => sidecar.links);
  const ordered = lead.session.spec.ports === 'auto' ? links.sort((a, b) => a.to - b.to) : links;
  return {
    ...lead.session,
    stopped: unique(sidecars.flatMap(({ session }) => session.stopped)),
    origin: lead.origin,
    links: uniqueBy(ordered, linkKey),
    sidecars,
  };
}

function toSessions(sidecars: Sidecar[]): Session[] {
  return [...groupBy(sidecars, ({ session }) => session.id).values()]
    .map(toSession)
    .sort((a, b) => (fullName(a) < fullName(b) ? -1 : 1));
}

export async function observe(engine: Engine, inspected: Inspected = new Map()): Promise<World> {
  const [all, networks] = await Promise.all([listContainers(engine), listNetworks(engine)]);
  const managed = all.filter(isManaged);
  const sidecars = managed.flatMap((container) => readSidecar(container) ?? []);
  const helpers = managed.filter((container) => managedField(container, 'type') === 'helper');
  const anchors = managed.filter((container) => managedField(container, 'type') === 'anchor');
  const known = new Set([...helpers, ...anchors, ...sidecars.map(({ container }) => container)]);
  return {
    containers: all.filter((container) => !isManaged(container)),
    networks,
    sessions: toSessions(sidecars),
    helpers,
    anchors,
    heldPorts: new Set([
      ...all.flatMap(({ published }) => published.map(({ port }) => port)),
      ...sidecars.flatMap(({ links }) =>
        links.filter(({ near }) => near === 'host').map(({ listen }) => listen),
      ),
    ]),
    decided: new Set(),
    inspected,
    unreadable: managed.filter((container) => !known.has(container)),
  };
}

/** One session, or with no id all of them. */
export async function observeSessions(engine: Engine, id?: string): Promise<Session[]> {
  const containers = await listContainers(engine, `${MANAGED}id${id ? `=${id}` : ''}`);
  return toSessions(containers.flatMap((container) => readSidecar(container) ?? []));
}

export async function observeSession(engine: Engine, id: string): Promise<Session | undefined> {
  return (await observeSessions(engine, id))[0];
}

/** A container that the engine cannot show counts as gone, so that it holds nothing else up. */
export function inspectOnce(
  engine: Engine,
  inspected: Inspected,
  id: string,
): Promise<ContainerDetails | undefined> {
  const details =
    inspected.get(id) ??
    inspectContainer(engine, id).catch((error: unknown) => {
      inspected.delete(id);
      if (error instanceof EngineError) return undefined;
      throw error;
    });
  inspected.set(id, details);
  return details;
}

/** The users' containers on these networks. Only inspecting one shows the names that it answers to. */
export async function neighboursOn(
  engine: Engine,
  world: World,
  networks: string[],
): Promise<ContainerDetails[]> {
  const named = world.networks.filter(
    (network) => hasDns(network) && networks.includes(network.name),
  );
  const members = world.containers.filter((container) =>
    named.some(({ name }) => name in container.networks),
  );
  const found = await Promise.all(
    members.map(({ id }) => inspectOnce(engine, world.inspected, id)),
  );
  return found.filter((details) => details !== undefined);
}

/** Keeps a shared view current, so that the sessions of one batch see each other's ports. */
export function remember(world: World, id: string, session: Session | undefined): void {
  world.decided.add(id);
  world.sessions = [
    ...world.sessions.filter((other) => other.id !== id),
    ...(session ? [session] : []),
  ];
}

/** By id, by name, or by SET/NAME. */
export function findSession(sessions: Session[], text: string): Session {
  const byName = sessions.filter(
    ({ name, set }) => name === text || `${set ?? ''}/${name}` === text,
  );
  const byId = sessions.find(({ id }) => id === text);
  const found = byId ?? (byName.length === 1 ? byName[0] : undefined);
  if (found) return found;
  if (byName.length > 1) {
    const candidates = byName.map(({ id, set, name }) => (set ? `${set}/${name}` : id));
    throw new PortsideError(
      `several sessions are named ${quote(text)}`,
      `Name one of ${some(candidates)}.`,
    );
  }
  throw new PortsideError(
    `there is no session named ${quote(text)}`,
    suggestion(
      text,
      sessions.map(({ name }) => name),
    ) ?? 'List them with `portside status`.',
  );
}

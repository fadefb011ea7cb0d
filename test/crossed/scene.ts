// What is going on in a round, and from that, where each call must end.
import type { SessionInfo } from '../../src/model/api';
import { seededPicker } from '../support/random';
import { background } from '../support/run';
import { freePort } from '../support/traffic';
import { recordChanges } from './changes';
import { HeldConnections } from './held';
import { startHub, type Call } from './hub';
import { until, type Journal } from './journal';
import { machineOn, type Process, type System } from './machine';
import { checkOut, PORTS, type Service } from './project';

/** Picks one session out of `status`. */
export interface SessionMatch {
  title: string;
  matches(session: SessionInfo, all: SessionInfo[]): boolean;
  /** How many must be ready, where each replica has a session of its own. */
  count?: () => number;
  /** A tunnel passes a peer's reset on as one. socat and HAProxy make a clean close of it. */
  passesResets?: boolean;
}

export const named = (name: string): SessionMatch => ({
  title: name,
  matches: (session) => session.name === name,
});

/** A call to a service's port. */
export interface Path extends Call {
  service: Service;
  port: number;
  /** The session that carries the call to the service. */
  via?: SessionMatch;
  /** The caller is connected to Docker's own proxy, which passes a reset on as a clean close. */
  isPublished?: boolean;
}

/** A session that sends the callers of a service's port to another place. */
export interface Diversion {
  service: Service;
  port: number;
  /** It takes only the calls with these headers. */
  headers?: Record<string, string>;
  place: string;
  session: SessionMatch;
}

/** A path, with the server that must answer on it now, and the sessions on the way. */
export interface Expectation extends Path {
  title: string;
  place: string;
  sessions: SessionMatch[];
  /** The session of the exposed port through which a command calls its neighbour. */
  shares?: SessionMatch;
  /** The faults of the service, which must be ready too. */
  faults: SessionMatch[];
}

/** One use of Portside that is under way, such as a `run`. */
export interface Use {
  /** The name of the action that began it. */
  action?: string;
  /** The services that an event should hit, to disturb it. */
  concerns: Service[];
  paths?: Path[];
  diversions?: Diversion[];
  /** With `resets`, it ends connections by itself, as a session on their way does. */
  fault?: { service: Service; session: SessionMatch; resets: boolean };
  /** The service whose containers it keeps stopped. */
  stops?: Service;
  /** Portside's process in the foreground. */
  process?: Process;
  /** The name of the peer that is the user's command. */
  command?: string;
  hasTunnel?: boolean;
  /** A rule of its own, for after each step. */
  check?(): Promise<void>;
  /** Gives its command again, which changes nothing but starts the keeper. */
  startAgain?(): Promise<unknown>;
  end(): Promise<unknown>;
}

export type Scene = Awaited<ReturnType<typeof setScene>>;

/** The peer that calls exposed ports from the user's machine. */
export const HOST = 'host';
/** The peer beside the engine that a file, a label and a filter redirect to. Each has its own port. */
export const STUB = 'stub';

export const fromWeb = (service: Service, port = service.port): Path => ({
  from: service.checkout.services.web.peer,
  address: `${service.name}:${port}`,
  service,
  port,
});

export async function setScene(system: System, seed: number, journal: Journal) {
  const hub = await startHub();
  const changes = await recordChanges(journal);
  const machine = machineOn(system, journal, changes.cli);
  const [first, second] = await Promise.all([
    checkOut('first', ['web', 'api', 'worker', 'db', 'mail'], hub, journal),
    checkOut('second', ['web', 'api', 'db'], hub, journal),
  ]);
  const services = [first, second].flatMap((checkout) => Object.values(checkout.services));
  const stubPorts = { file: await freePort(), label: await freePort(), filter: await freePort() };
  background(process.execPath, hub.command(STUB, Object.values(stubPorts)));
  await machine.start(HOST, [process.execPath, ...hub.command(HOST, [])]);
  await until('recovers', () => [HOST, STUB].filter((name) => hub.named(name).length === 0));

  /** By what each occupies, since a service can have only one `run`. */
  const uses = new Map<string, Use>();
  const diversions = () => [...uses.values()].flatMap((use) => use.diversions ?? []);
  const ownPaths = () => [...uses.values()].flatMap((use) => use.paths ?? []);
  const usualPaths = services
    .filter(({ name }) => name !== 'web')
    .flatMap((service) => PORTS[service.name].slice(0, 2).map((port) => fromWeb(service, port)));

  function expectationOf(path: Path): Expectation {
    const { from, address, headers, service, port, via } = path;
    const onPort = diversions().filter((each) => each.service === service && each.port === port);
    const taker = onPort.find((each) => !each.headers || each.headers === headers);
    // With one loopback address, a command calls its neighbour through a port that is exposed under the same number.
    const isShared = (each: Path) =>
      each.isPublished && each.service === service && each.address === `127.0.0.1:${port}`;
    const shared = machine.isDesktop && via ? ownPaths().find(isShared) : undefined;
    const faults = [...uses.values()].flatMap(({ fault }) =>
      fault?.service === service ? fault : [],
    );
    const onTheWay = [...faults.filter(({ resets }) => resets), ...onPort];
    return {
      ...path,
      faults: faults.map(({ session }) => session),
      isPublished: path.isPublished || shared !== undefined,
      shares: shared?.via,
      title: `${from} > ${address}${headers ? ` with ${JSON.stringify(headers)}` : ''}`,
      place: taker?.place ?? `${service.peer} on ${port}`,
      sessions: [...(via ? [via] : []), ...onTheWay.map(({ session }) => session)],
    };
  }

  function expectations() {
    const marked = diversions().flatMap(({ service, port, headers }) =>
      headers ? { ...fromWeb(service, port), headers } : [],
    );
    return [...usualPaths, ...marked, ...ownPaths()].map(expectationOf);
  }

  return {
    journal,
    hub,
    machine,
    changes,
    first,
    second,
    services,
    stubPorts,
    uses,
    expectations,
    held: new HeldConnections(
      hub,
      journal,
      expectations,
      machine.engineHost === 'host' ? [] : [STUB],
    ),
    pick: seededPicker(seed),
    status: async (): Promise<SessionInfo[]> => JSON.parse(await machine.portside('status --json')),
    /** Ends the use that occupies this, if there is one. */
    async end(slot: string) {
      const use = uses.get(slot);
      uses.delete(slot);
      await use?.end();
    },
  };
}

import { digest } from '../util/collections';
import type { FaultSettings } from './fault';
import type { Filter } from './filter';
import type { MacAddress } from './inventory';
import { bindAddress, parsePorts, parseProtocol, type PortRequest } from './ports';
import type { ServeSettings } from './served';

/** What the user asked for, as every source gives it once it is checked. Stored in labels. */
export interface Spec
  extends Filter, FaultSettings, ServeSettings, Partial<Record<TlsFile, string>> {
  kind: string;
  target?: string;
  ports?: string[] | 'auto';
  to?: string;
  network?: string;
  image?: string;
  relay?: string;
  route?: string;
  capture?: true;
  cut?: true;
  to_proto?: string;
  socat_opts?: string[];
  allow?: string[];
  tls?: true;
  to_tls?: true;
  to_name?: string;
  to_insecure?: true;
  /**
   * Set on a session of neighbours, which names no ports. Its `to` is the container from which the
   * neighbours are called.
   */
  neighbours?: Neighbourhood;
  /**
   * Set on the alias that stands in while the service of a `run` is stopped. It also answers on these
   * addresses of the service. Docker still counts them as free, so the service gets them back.
   */
  borrowed?: MacAddress[];
  /** Set on a connection's alias whose service must not run beside it, even where Compose starts that again. */
  keepsStopped?: true;
  /** The service in whose container a connection's session runs. While that is stopped, the session goes on without it. */
  followsService?: string;
}

export interface ExpectedPort {
  host: string;
  port: number;
  isService: boolean;
  /** The variable may hold no address, so the port is opened only if the host shows no other. */
  isGuess?: boolean;
}

/** The containers that a service can call, or all of a Compose project's. Only `connect` asks for it. */
export interface Neighbourhood {
  project: string;
  service?: string;
  /** The service keeps its callers, and so is a neighbour too. */
  leavesCallers?: true;
  /**
   * The service's networks. With no service, the networks that the project's containers are on at the time are
   * used.
   */
  networks?: string[];
  /** More names, each with the container or service that it stands for. */
  links: Record<string, string>;
  /**
   * The hosts and ports that the service's variables name. They are opened even before anything
   * listens there.
   */
  expected: ExpectedPort[];
  /** The ports that the user's process listens on. No session of neighbours may use them. */
  own: number[];
  /** The ports that Compose may publish on every address. */
  reserved: number[];
}

/**
 * A check of a spec: the key that it is about, a value that is truthy if the check fails, and the
 * message.
 */
export type SpecRule = [key: keyof Spec, broken: unknown, message: string];

export type Source = 'cli' | 'file' | 'label' | 'compose' | 'connect';

export const TLS_FILES = ['tls_cert', 'tls_key', 'tls_ca', 'to_ca', 'to_cert', 'to_key'] as const;
export type TlsFile = (typeof TLS_FILES)[number];

/** PEM text, by the option that named its file. */
export type Secrets = Partial<Record<TlsFile, string>>;

export interface Identity {
  source: Source;
  /** The file's set, the container that carries the labels, the Compose project, or a connection; null for flags. */
  set: string | null;
  name: string;
}

/**
 * Where a session came from. It is stored beside the spec, and is ignored when specs are compared.
 */
export interface Origin {
  /** The file that declared the session, or - for standard input. */
  file?: string;
  /** That file's Compose project: its folder, its name, and its services that the spec names. */
  folder?: string;
  project?: string;
  services?: string[];
  /** The image that the session started with, if that was a default other than Portside's own. */
  image?: string;
  /** The default relay that the session started with. */
  relay?: string;
  /** The client id and the process that started the session. Set only if that client will stop the session again. */
  maker?: string;
  /** A random id that tells the session from an earlier or later one of the same name. A repair does not change it. */
  startId?: string;
  /** The session must be stopped when its maker's process ends. */
  attached?: true;
  /**
   * An id of the state folder of the user who started the session. That folder's keeper repairs it before any
   * other keeper.
   */
  home?: string;
  /** Who is at the other end of the session's tunnel, as `alice on laptop`. */
  user?: string;
  /** An id of that user's machine, where the engine is on another. */
  remoteMachine?: string;
  /** The addresses that the service of `followsService` had when it last ran. */
  serviceAddresses?: MacAddress[];
}

/** A session as a flag, a file or a label asks for it. */
export interface Declaration extends Identity {
  spec: Spec;
  /** The TLS files' contents. Absent when the engine has them already, as for a session that is being repaired. */
  secrets?: Secrets;
  secretsDigest: string;
  origin: Origin;
}

/** Several files can declare sessions in one set. This describes one of them. */
export interface SetOwner {
  name: string;
  /** The other file that a session of the set belongs to, if any. */
  otherFile: (session: Pick<Declaration, 'name' | 'origin'>) => string | undefined;
}

/** The sessions of one file. */
export interface SessionSet extends SetOwner {
  declarations: Declaration[];
  /** Why a session must not be changed to what the file says, by its name. */
  refusals?: Map<string, Error>;
}

export function declare(identity: Identity, spec: Spec, secrets: Secrets = {}): Declaration {
  return { ...identity, spec, secrets, secretsDigest: digest(secrets), origin: {} };
}

/** Returns a session's id. The id is a hash, so that every process agrees on it before the session exists. */
export function sessionId({ source, set, name }: Identity): string {
  return digest([source, set, name]).slice(0, 8);
}

/** Whether two sessions of one name are the same one. Release 0.1 recorded only the maker. */
export function isSameStart(left: Origin, right: Origin): boolean {
  return left.startId === right.startId && left.maker === right.maker;
}

/** Whether the session needs no port, as the alias that only keeps a worker stopped does. */
export function isPortless({ ports }: Spec): boolean {
  return Array.isArray(ports) && ports.length === 0;
}

/** Whether the users' processes of both are on one machine, and so share its ports. */
export function isSameMachine(left: Origin, right: Origin): boolean {
  return left.remoteMachine === right.remoteMachine;
}

/** The protocol and family toward the destination. */
export function outgoingProtocol(
  spec: Spec,
  port: Pick<PortRequest, 'protocol'>,
): Pick<PortRequest, 'protocol' | 'family'> {
  const { protocols, family } = parseProtocol(spec.to_proto ?? port.protocol);
  return { protocol: protocols[0] ?? port.protocol, family };
}

/** The checks and the routing of one spec each ask for its ports, so the last answer is kept. */
let lastParsed: { ports: string[]; requests: PortRequest[] } | undefined;

/**
 * Returns a spec's parsed ports, or undefined if it lists none. The result is cached, so the caller must not
 * change it.
 */
export function requestedPorts({ ports }: Pick<Spec, 'ports'>): PortRequest[] | undefined {
  if (!Array.isArray(ports)) return undefined;
  if (lastParsed?.ports !== ports) lastParsed = { ports, requests: parsePorts(ports) };
  return lastParsed.requests;
}

/**
 * Returns a digest that is equal for two declarations that mean the same, however they spell ports or find their
 * keys.
 */
export function fingerprint({
  spec,
  secretsDigest,
}: Pick<Declaration, 'spec' | 'secretsDigest'>): string {
  const ports = requestedPorts(spec)?.map((port) =>
    JSON.stringify([port.protocol, port.family, bindAddress(port), port.listen, port.to]),
  );
  const files = Object.fromEntries(TLS_FILES.map((option) => [option, undefined]));
  // `connect` again for a service that has stopped must not replace the session of neighbours that followed it.
  const asked = { ...spec, followsService: undefined };
  return digest({ ...asked, ...files, ports: ports?.sort() ?? spec.ports, secretsDigest });
}

export function isSameSpec<T extends Declaration>(
  one: T | undefined,
  other: Declaration,
): one is T {
  return one !== undefined && fingerprint(one) === fingerprint(other);
}

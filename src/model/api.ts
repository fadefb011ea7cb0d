// The library's types. All of them are a promise: later releases add fields, and change none.

export interface Logger {
  /** Gets what the command line would tell its user. */
  info(message: string): void;
  /** Gets each step of the work. */
  debug?(message: string): void;
}

export interface PortsideOptions {
  /** The engine, as in DOCKER_HOST. By default it is found as the Docker CLI finds it. */
  host?: string;
  /** The Docker context to use instead. */
  context?: string;
  logger?: Logger;
  /** Start the keeper, so that sessions are still repaired once this process has ended. */
  keeper?: boolean;
}

export interface Abortable {
  /** Aborting the signal undoes what the call has done so far. */
  signal?: AbortSignal;
}

/** Mappings as on the command line: `':5432'`, `['8080:80', '53/udp']` or `80`. */
export type Ports = string | number | readonly (string | number)[];

/** Takes only the HTTP requests that have every header and one of the paths. The container keeps the others. */
export interface FilterOptions {
  /** The headers, each written as `'x-dev: one'`. */
  header?: string | readonly string[];
  /** The paths, each a prefix of whole segments, such as `'/v2'`. */
  path?: string | readonly string[];
}

export interface InProject {
  /** The Compose project whose services the names mean. By default it is that of the current folder. */
  project?: string;
}

/** The command line's flags, in camel case. Files are relative to the current folder. */
export interface SessionOptions extends Abortable, FilterOptions, InProject {
  name?: string;
  to?: string;
  network?: string;
  portsFile?: string;
  image?: string;
  relay?: string;
  route?: 'direct' | 'hop';
  capture?: boolean;
  /** For a redirect: reset the connections that are open, at their next request. */
  cut?: boolean;
  allow?: string | readonly string[];
  socatOpts?: string | readonly string[];
  tls?: boolean;
  tlsCert?: string;
  tlsKey?: string;
  tlsCa?: string;
  toProto?: string;
  toTls?: boolean;
  toCa?: string;
  toCert?: string;
  toKey?: string;
  toName?: string;
  toInsecure?: boolean;
  /** Stop the session when this process ends, even if it is killed. This starts the keeper. */
  endsWithProcess?: boolean;
}

/** The flags of `portside serve`. */
export interface ServeOptions extends Abortable, InProject {
  name?: string;
  image?: string;
  /** The name before `.localhost`. By default, the service's and the project's. */
  as?: string;
  /** The host port, if not the one that all projects share. */
  port?: number;
  https?: boolean;
  /** Make the URL work in the target's networks too. */
  inside?: boolean;
  /** Stop the session when this process ends, even if it is killed. This starts the keeper. */
  endsWithProcess?: boolean;
}

/** The flags of `portside fault`. A time is a number of ms, or text with its unit, as in `'1.5s'`. */
export interface FaultOptions extends Abortable, FilterOptions, InProject {
  name?: string;
  image?: string;
  portsFile?: string;
  /** Hit only these callers. */
  from?: string | readonly string[];
  /** End after this time. */
  for?: number | string;
  delay?: number | string;
  jitter?: number | string;
  /** A rate, as in `'1mbit'`. */
  bandwidth?: string;
  /** A share, as in `'5%'`. */
  loss?: string;
  down?: boolean;
  hang?: boolean;
  offline?: boolean;
  /** Answer HTTP requests with this status. */
  status?: number;
  /** The body of those answers. An object or a list is sent as JSON. */
  body?: string | object;
  /** Hit only this many requests of 100. */
  percent?: number | string;
  /** Hit only this many requests. */
  first?: number;
  /** End the fault when this process ends, even if it is killed. The default is true. */
  endsWithProcess?: boolean;
}

export interface FileOptions extends Abortable {
  /** By default, portside.yaml in the current folder or the nearest one above. */
  file?: string;
  /** Act on these of the file's sessions, and leave the others as they are. */
  sessions?: readonly string[];
}

export interface PortInfo {
  protocol: 'tcp' | 'udp';
  address: string;
  /** Null while a session that takes any free port waits for its target. */
  listen: number | null;
  /** Null where the traffic goes to the log. */
  to: number | null;
  relay: string;
  /** The neighbour that the port leads to, in a connection's session of neighbours. */
  neighbour?: string;
}

/** What a session has carried since it last started, was repaired or was retargeted. */
export interface Traffic {
  connections: number;
  openConnections: number;
  bytesFromClients: number;
  bytesToClients: number;
  /** The connections for which the destination did not answer at once. They wait for it a while. */
  failedConnects: number;
}

/** Where the requests to a filter's ports have gone since it last started or was repaired. */
export interface RequestCounts {
  toDestination: number;
  toContainer: number;
}

export interface StatusOptions extends Abortable, InProject {
  /** Include declared sessions that are stopped. */
  all?: boolean;
  /** Wait until the sessions have settled, and fail if they do not. */
  wait?: boolean;
  /** For how many seconds to wait. The default is 60. Setting this implies `wait`. */
  waitTimeout?: number;
}

/** A session, with the fields of `--json`. */
export interface SessionInfo {
  id: string;
  name: string;
  kind: string;
  source: 'cli' | 'file' | 'label' | 'compose' | 'connect';
  set: string | null;
  target: string | null;
  destination: string | null;
  state: 'ready' | 'waiting' | 'broken' | 'stopped';
  reason: string | null;
  /** False while Portside is changing or repairing the session, or has yet to. */
  settled: boolean;
  ports: PortInfo[];
  /** From `status`: the Compose project that the session concerns, if any. */
  project?: string;
  /** What the user should know, whatever the state. */
  warning?: string;
  /** The session listens with TLS. */
  tls?: boolean;
  /** Who is at the other end of the session's tunnel, as `alice on laptop`. */
  user?: string;
  /** The SHA-256 of a self-signed certificate. */
  fingerprint?: string;
  /** From `status`, for a session on HAProxy. */
  traffic?: Traffic;
  /** Set if the session takes only some requests. */
  filter?: { header: string[]; path: string[] };
  /** From `status`, for a session with a filter. */
  requests?: RequestCounts;
  /** For `serve`: the session's URL, and with HTTPS the path of the certificate to trust. */
  url?: string;
  authority?: string;
  /** What a fault does, in words. The wording may change. */
  effect?: string;
  /** The keys that a fault was given, as a file would have them. */
  fault?: Record<string, string | string[] | true>;
  /** When the session ends by itself. */
  endsAt?: string;
  /** From `status`, for a fault: how many packets or requests it has hit since it last started or was repaired. */
  hits?: number;
  /** From `status`, for a fault: how many packets it had no room for. */
  dropped?: number;
}

/** A fault that this process repairs for as long as it lives. Disposing of the value stops the fault. */
export interface RunningFault extends SessionInfo, AsyncDisposable {
  stop(): Promise<void>;
}

/**
 * A session that this process repairs for as long as it lives. Disposing of the value stops the session, unless
 * the session was there before.
 */
export interface RunningSession extends SessionInfo, AsyncDisposable {
  ports: [PortInfo & { listen: number }, ...(PortInfo & { listen: number })[]];
  stop(): Promise<void>;
}

export interface ProjectOptions extends Abortable {
  /** The Compose project. By default it is that of the current folder, as Compose finds it. */
  project?: string;
  /** The project's Compose files. By default they are those that it was started with. */
  file?: string | readonly string[];
}

export interface ConnectOptions extends ProjectOptions, FilterOptions {
  /** Stop the service's containers meanwhile. */
  stop?: boolean;
  /** With false, take only the service's variables and neighbours, and leave its callers with its container. */
  callers?: boolean;
  /** Carry the traffic over the engine's API. That is the default for an engine in a VM or on a server. */
  route?: 'tunnel';
  /** Write the environment to this file too. */
  envFile?: string;
  /** Variables to set, which are not rewritten: `{ A: '1' }`, or `['A=1']` as on the command line. */
  env?: Record<string, string> | string | readonly string[];
  /** Variables to leave out. */
  unset?: string | readonly string[];
}

/** A line of a hosts file. */
export interface HostsLine {
  address: string;
  names: string[];
}

/** How this machine reaches one of the containers. */
export interface NeighbourInfo {
  name: string;
  names: string[];
  /** Null while the neighbour has no port. */
  address: string | null;
  /** `port` is the neighbour's own, and `listen` the one to call at `address`. */
  ports: { protocol: 'tcp' | 'udp'; port: number; listen: number }[];
  /** None of the neighbour's containers runs. Its ports work once one does. */
  down?: true;
}

/** What `connect --json` prints. */
export interface ConnectionInfo {
  set: string;
  project: string;
  service: string | null;
  sessions: SessionInfo[];
  neighbours: NeighbourInfo[];
}

/** A connection that this process repairs for as long as it lives. Disposing of the value stops the connection. */
export interface Connection extends ConnectionInfo, AsyncDisposable {
  /** The service's variables, for a process on this machine. With no service, NAME_HOST and NAME_PORT. */
  environment: Record<string, string>;
  stop(): Promise<void>;
}

/** A key of a session's entry, with its old and its new value. Null means that it is not set. */
export interface SpecChange {
  key: string;
  from: string | null;
  to: string | null;
}

/** What `plan`, `up` or `down` did for one session. If one fails, the others go on. */
export interface StepInfo {
  name: string;
  action: 'start' | 'replace' | 'mend' | 'keep' | 'remove';
  error: string | null;
  session: SessionInfo | null;
  /** From `plan`: the session as it would be, or the one that would be removed. */
  planned?: SessionInfo;
  /** From `plan`: why a session that runs would be replaced, repaired or removed. */
  reason?: string;
  /** From `plan`, for a replacement. */
  changes?: SpecChange[];
  /** From `plan`: what would be done to the engine, in order, each with its cause. The wording may change. */
  operations?: string[];
}

/** A line of a log, or a piece of recorded traffic. */
export type LogEntry = { time: string; sidecar: string } & (
  | { message: string }
  | { port: string; connection: string; from: 'client' | 'destination'; hex: string }
);

export type CallProtocol = 'http' | 'grpc' | 'postgres' | 'mysql' | 'redis' | 'tls' | 'tcp';

/** An HTTP request or response. The values of headers that hold passwords are hidden. */
export interface MessageInfo {
  headers: [name: string, value: string][];
  /** With `full`: the start of the body, as text, or as hex if it is not text. */
  body?: string;
}

/** A line of `trace --json`. A call comes after those that it has caused, unless they outlast it. */
export interface CallInfo {
  id: number;
  /** The id of the request that caused this call, if that is known. */
  parent: number | null;
  time: string;
  /** The caller, such as `web` or `host`. */
  from: string;
  /** The server with its port, such as `api:3000`. */
  to: string;
  protocol: CallProtocol;
  summary: string;
  error: string | null;
  durationMs: number;
  /** The SQL as it was sent, which the summary has on one line and shortened. */
  statement?: string;
  /** The rows that a statement has returned or changed. */
  rows?: number;
  /** The names of the faults that have hit the call. */
  faults?: string[];
  /** Why the answer is not shown. */
  note?: 'answer unknown' | 'unfinished';
  /** With `full`: the parameters of a statement, or the arguments of a command. */
  parameters?: string[];
  /** `request` and `response` are set on an HTTP call, with `full`. */
  request?: MessageInfo;
  response?: MessageInfo;
}

/** All the calls of one caller to one server. */
export interface LinkInfo {
  from: string;
  to: string;
  calls: number;
  errors: number;
  totalMs: number;
  maxMs: number;
}

export interface TraceSummary {
  links: LinkInfo[];
  /** Sentences that count all that was left out, dropped or not understood. */
  notes: string[];
  /** No packet was dropped or missed, as far as the trace can tell. */
  isWhole: boolean;
}

export interface TraceOptions extends Abortable, InProject {
  /** Keep only the requests in which some call took this long, given in ms or as in `'200ms'`. */
  slow?: number | string;
  /** Keep only the requests in which some call failed. */
  failed?: boolean;
  /** Add parameters, headers and bodies. */
  full?: boolean;
}

/** A running trace. Leaving a loop over it, or disposing of it, stops it. */
export interface Trace extends AsyncIterable<CallInfo>, AsyncDisposable {
  /** Resolves once every call from now on will be seen. */
  ready: Promise<void>;
  /** Stops the trace. The calls that were made until now can still be read, and then the iteration ends. */
  stop(): Promise<TraceSummary>;
}

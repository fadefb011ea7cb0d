import { createClient, type Client } from './actions/client';
import * as connections from './actions/connections';
import { startFault } from './actions/faults';
import * as files from './actions/files';
import { startWithHandle } from './actions/handles';
import * as sessions from './actions/sessions';
import * as status from './actions/status';
import * as traces from './actions/traces';
import type {
  Abortable,
  Connection,
  ConnectOptions,
  FaultOptions,
  FileOptions,
  HostsLine,
  InProject,
  LogEntry,
  Ports,
  PortsideOptions,
  ProjectOptions,
  RunningFault,
  RunningSession,
  ServeOptions,
  SessionInfo,
  SessionOptions,
  StatusOptions,
  StepInfo,
  Trace,
  TraceOptions,
} from './model/api';

/** The library. It prints nothing, and throws only PortsideError. */
export class Portside {
  private readonly client: Client;

  constructor(options: PortsideOptions = {}) {
    this.client = createClient(options);
  }

  /** Opens a host port to a running container. With no ports, to all that it listens on. */
  expose(target: string, ports?: Ports, options?: SessionOptions): Promise<RunningSession> {
    return startWithHandle(this.client, { ...options, kind: 'expose', target, ports });
  }

  /** Sends the callers of a running container's port elsewhere: by default, to this machine. */
  redirect(target: string, ports: Ports, options?: SessionOptions): Promise<RunningSession> {
    return startWithHandle(this.client, { ...options, kind: 'redirect', target, ports });
  }

  /** Stands in for a service's DNS name, and stops the service meanwhile. */
  alias(name: string, ports?: Ports, options?: SessionOptions): Promise<RunningSession> {
    return startWithHandle(this.client, { ...options, kind: 'alias', target: name, ports });
  }

  /** Opens a host port to any destination. */
  forward(ports: Ports, options: SessionOptions & { to: string }): Promise<RunningSession> {
    return startWithHandle(this.client, { ...options, kind: 'forward', target: undefined, ports });
  }

  /** Records what arrives on a host port. */
  listen(ports: Ports, options?: SessionOptions): Promise<RunningSession> {
    return startWithHandle(this.client, { ...options, kind: 'listen', target: undefined, ports });
  }

  /** Gives a web service a URL under .localhost. With no port, the one that it listens on. */
  serve(target: string, port?: number, options?: ServeOptions): Promise<RunningSession> {
    return startWithHandle(this.client, { ...options, kind: 'serve', target, ports: port });
  }

  /** Makes a container slow, down or wrong for its callers. With no ports, on all that it listens on. */
  fault(target: string, options: FaultOptions): Promise<RunningFault>;
  fault(target: string, ports: Ports | undefined, options: FaultOptions): Promise<RunningFault>;
  fault(
    target: string,
    second?: Ports | FaultOptions,
    third?: FaultOptions,
  ): Promise<RunningFault> {
    return startFault(this.client, target, second, third);
  }

  /**
   * Makes this machine one of a Compose project's services: its callers come here, and each of its
   * neighbours gets a loopback address. With no service, it gives only the addresses.
   */
  connect(service?: string, ports?: Ports, options: ConnectOptions = {}): Promise<Connection> {
    return connections.connectWithHandle(this.client, { ...options, service, ports });
  }

  /** Ends the project's connections, or one service's, and gives the sessions that it stopped. */
  disconnect(service?: string, options: ProjectOptions = {}): Promise<SessionInfo[]> {
    return connections.disconnect(this.client, service, options);
  }

  /** The lines that give any program of this machine the project's names, in a hosts file. */
  hosts(options: ProjectOptions = {}): Promise<HostsLine[]> {
    return connections.hosts(this.client, options);
  }

  /** All sessions, or the one with this name or id. */
  status(session?: string, options: StatusOptions = {}): Promise<SessionInfo[]> {
    return status.status(this.client, session, options);
  }

  /** Gives a session another destination. If that fails, the old one stays. */
  retarget(
    session: string,
    destination: string,
    options?: Abortable & InProject,
  ): Promise<SessionInfo> {
    return sessions.retarget(this.client, session, destination, options);
  }

  /** Stops a session, and puts back what it changed. */
  stop(session: string, options?: Abortable): Promise<void> {
    return sessions.stopByName(this.client, session, options);
  }

  /** Starts a label's session that was stopped. */
  start(session: string, options?: Abortable): Promise<SessionInfo> {
    return sessions.startAgain(this.client, session, options);
  }

  /** Yields a session's log. With `follow`, new entries come until the session stops or the signal is aborted. */
  logs(session: string, options: Abortable & { follow?: boolean } = {}): AsyncIterable<LogEntry> {
    return status.logs(this.client, session, options);
  }

  /** Starts to trace the calls of a Compose project, or those to and from these services. */
  trace(services?: string | readonly string[], options?: TraceOptions): Trace {
    return traces.traceAsIterable(this.client, services, options);
  }

  /** Returns what `up` would do, and changes nothing. */
  plan(options?: FileOptions): Promise<StepInfo[]> {
    return files.plan(this.client, options);
  }

  /** Starts, replaces, repairs and removes sessions until they match a file. */
  up(options?: FileOptions): Promise<StepInfo[]> {
    return files.up(this.client, options);
  }

  /** Stops the sessions of a file. */
  down(options?: FileOptions): Promise<StepInfo[]> {
    return files.down(this.client, options);
  }
}

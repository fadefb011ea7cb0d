import Modem from 'docker-modem';
import Docker from 'dockerode';
import { Agent, type ClientRequest } from 'node:http';
import type { Duplex } from 'node:stream';
import pLimit, { type Limit } from 'p-limit';
import { codeOf, PortsideError } from '../model/errors';
import type { Endpoint } from './endpoint';
import { transportFor, type Transport } from './transport';

export interface Engine {
  /** Only the files in docker/ may use this. */
  docker: Docker;
  endpoint: Endpoint;
  remoteHost: string | null;
  /** Limits how many calls run at once, since over ssh each one is a login. */
  limit: Limit;
  /** What has been asked once, and does not change. */
  cache: Map<string, Promise<unknown>>;
}

/** The engine answered a request with an error. */
export class EngineError extends PortsideError {
  constructor(
    message: string,
    readonly status: number,
  ) {
    super(message, undefined, 'ENGINE_ERROR');
  }
}

export class UnreachableError extends PortsideError {
  override readonly code = 'ENGINE_UNREACHABLE';
}

function translate(error: Error, url: string): Error {
  if (error instanceof PortsideError || error.name === 'AbortError') return error;
  if ('statusCode' in error) {
    const message = error.message.replace(/^\(HTTP code \d+\) .*? - /, '').trim();
    return new EngineError(`Docker: ${message}`, Number(error.statusCode));
  }
  const code = codeOf(error);
  if (code === 'EACCES' || code === 'EPERM') {
    const hint = 'Join the docker group and log in again, or use a rootless engine.';
    return new UnreachableError(`no permission to use the Docker engine at ${url}`, hint);
  }
  const absent = code === 'ENOENT' || code === 'ECONNREFUSED';
  return new UnreachableError(
    `cannot reach a Docker engine at ${url}${absent ? '' : `: ${error.message.trim()}`}`,
    absent
      ? 'Start Docker, or name another engine with --host, --context or DOCKER_HOST.'
      : 'Check that `docker info` works with the same settings.',
  );
}

/** An image's name keeps its slashes, colons and @, as the Docker CLI sends them. */
function escapePath(name: string): string {
  return name.replace(/[^/:@]+/g, encodeURIComponent);
}

/** dockerode puts a name into the API's path as it is, and a network's may hold any character. */
class EscapingDocker extends Docker {
  override getContainer(name: string): Docker.Container {
    return super.getContainer(escapePath(name));
  }

  override getImage(name: string): Docker.Image {
    return super.getImage(escapePath(name));
  }

  override getNetwork(name: string): Docker.Network {
    return super.getNetwork(encodeURIComponent(name));
  }

  override getVolume(name: string): Docker.Volume {
    return super.getVolume(encodeURIComponent(name));
  }
}

/** The modem's constructor would read DOCKER_HOST in its own way, and fail on what is not its business. */
function newDocker(agent: Agent): Docker {
  // With a name in the Host header, Node would spend 10 ms compiling its pattern for IPv6
  // addresses.
  const settings = {
    socketPath: 'set by the agent',
    protocol: 'http',
    agent,
    headers: { Host: '127.0.0.1' },
  };
  return new EscapingDocker({
    modem: Object.assign(Object.create(Modem.prototype) as Modem, settings),
  } as Docker.DockerOptions);
}

/** Node hands each request to this method of its agent, which the types leave out. */
type RequestAgent = Agent & { addRequest: (request: ClientRequest, options: object) => void };

function newAgent(transport: Transport): Agent {
  const agent = new Agent({ keepAlive: true }) as RequestAgent;
  const addRequest = agent.addRequest.bind(agent);
  agent.createConnection = (): Duplex => transport.open();
  agent.addRequest = (request, options): void => {
    // The modem hears only the request's errors. If an answer is cut short, it would wait for ever.
    request.once('response', (response) =>
      response.once('error', (error) => request.emit('error', error)),
    );
    addRequest(request, options);
  };
  return agent;
}

export function connectEngine(endpoint: Endpoint): Engine {
  const transport = transportFor(endpoint);
  const docker = newDocker(newAgent(transport));
  const { modem } = docker;
  const dial = modem.dial.bind(modem);
  modem.dial = (options, done): void =>
    dial(options, (error, result) => done?.(error && translate(error, endpoint.url), result));
  return {
    docker,
    endpoint,
    remoteHost: transport.remoteHost,
    limit: pLimit(6),
    cache: new Map(),
  };
}

/** Undefined when the engine answers with one of these statuses. */
export async function ignoreStatus<T>(
  statuses: number[],
  call: Promise<T>,
): Promise<T | undefined> {
  try {
    return await call;
  } catch (error) {
    if (error instanceof EngineError && statuses.includes(error.status)) return undefined;
    throw error;
  }
}

/** Runs `read` once and shares its result. A failure is not cached. */
export function cached<T>({ cache }: Engine, key: string, read: () => Promise<T>): Promise<T> {
  const answer = (cache.get(key) as Promise<T> | undefined) ?? read();
  cache.set(key, answer);
  answer.catch(() => cache.delete(key));
  return answer;
}

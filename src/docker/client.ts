import Modem from 'docker-modem';
import Docker from 'dockerode';
import { AsyncResource } from 'node:async_hooks';
import type { Agent } from 'node:http';
import type { Duplex } from 'node:stream';
import pLimit from 'p-limit';
import { codeOf, PortsideError } from '../model/errors';
import { wasJustInterrupted } from '../util/interruption';
import { newAgent } from './agent';
import type { Endpoint } from './endpoint';
import { passGuards } from './guards';
import { transportFor } from './transport';
import { Watchdog } from './watchdog';

export interface Engine {
  /** Only the files in docker/ may use this. */
  docker: Docker;
  endpoint: Endpoint;
  remoteHost: string | null;
  /** Limits how many calls run at once, since over ssh each one is a login. */
  limit: <A extends unknown[], T>(call: (...args: A) => Promise<T>, ...args: A) => Promise<T>;
  /** Destroys a stream whose end is awaited, if the engine stops answering. */
  watch: (stream: Duplex) => void;
  /** How far the engine's clock is ahead of ours, to about a second, once it has answered. */
  clockOffsetMs?: number;
  /** Answers of the engine that do not change, and so are asked for only once. See `cached`. */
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

const CHECK_SETTINGS = 'Check that `docker info` works with the same settings.';
const MAY_BE_LEFT =
  'Sidecars may be left there, and a container that Portside stopped may still be stopped. Once the engine answers, run `portside prune`, and look at `portside status`.';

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
      : CHECK_SETTINGS,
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

/** With a name in the Host header, Node would spend 10 ms compiling its pattern for IPv6 addresses. */
const HOST = { Host: '127.0.0.1' };

/**
 * Builds the client without the modem's constructor, which reads DOCKER_HOST in its own way and
 * fails on values that Portside handles itself.
 */
function newDocker(agent: Agent): Docker {
  const settings = {
    socketPath: 'set by the agent',
    protocol: 'http',
    agent,
    headers: HOST,
  };
  return new EscapingDocker({
    modem: Object.assign(Object.create(Modem.prototype) as Modem, settings),
  } as Docker.DockerOptions);
}

const QUERY_ONLY = /^\/(containers\/[^/]+\/(attach|start|stop|rename|wait)|images\/create)\?/;

/**
 * The modem repeats the query of a POST as its body. The engine does not read that body, so behind a
 * proxy it can become the first input of an attached container.
 */
function withoutStrayBody(options: Modem.DialOptions): Modem.DialOptions {
  if (options.file || !QUERY_ONLY.test(options.path)) return options;
  // With no body at all, the modem would send an attach in chunks, whose end is stray input too.
  return { ...options, file: Buffer.alloc(0), headers: { ...HOST, 'Content-Type': 'text/plain' } };
}

export function connectEngine(endpoint: Endpoint): Engine {
  const { url } = endpoint;
  const transport = transportFor(endpoint);
  let hasSentChange = false;
  const silenceError = (reason: string): Error =>
    new UnreachableError(
      `cannot reach a Docker engine at ${url}: ${reason}`,
      hasSentChange ? MAY_BE_LEFT : CHECK_SETTINGS,
    );
  const explain = (error: Error): Error => {
    const known = translate(error, url);
    const cutsCleanUp = known instanceof UnreachableError && hasSentChange && wasJustInterrupted();
    return cutsCleanUp ? new UnreachableError(known.message, MAY_BE_LEFT) : known;
  };
  // An answer has the time in whole seconds, so a clock that fits it is taken for the same as ours.
  const noteClock = (time: number): void => {
    const offset = time + 500 - Date.now();
    engine.clockOffsetMs = Math.abs(offset) < 1000 ? 0 : offset;
  };
  const watchdog = new Watchdog(
    transport.timeouts,
    () => void docker.ping().catch(() => undefined),
  );
  const docker = newDocker(newAgent(transport, watchdog, silenceError, noteClock));
  const dial = docker.modem.dial.bind(docker.modem);
  docker.modem.dial = (options, done): void => {
    const isChange = !['GET', 'HEAD'].includes(options.method ?? 'GET');
    const send = async (): Promise<void> => {
      if (watchdog.refusal) throw silenceError(watchdog.refusal);
      if (isChange) await passGuards();
      hasSentChange ||= isChange;
      dial(withoutStrayBody(options), (error, result) => done?.(error && explain(error), result));
    };
    send().catch((error: unknown) => done?.(error as Error, null));
  };
  const limit = pLimit(6);
  const engine: Engine = {
    docker,
    endpoint,
    remoteHost: transport.remoteHost,
    // A call that has waited in the queue must keep its own guards.
    limit: (call, ...args) => limit(AsyncResource.bind(() => call(...args))),
    watch: (stream) =>
      void stream.once(
        'close',
        watchdog.watch((reason) => stream.destroy(silenceError(reason))),
      ),
    cache: new Map(),
  };
  return engine;
}

/**
 * Returns the present time by the engine's clock, for comparing with the times of its containers.
 */
export function engineTime({ clockOffsetMs = 0 }: Engine): number {
  return Date.now() + clockOffsetMs;
}

/**
 * Returns the call's result, or undefined if the engine answers with one of these HTTP statuses.
 */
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

import { randomUUID } from 'node:crypto';
import type { Repairer } from '../controller/repairer';
import { connectEngine, type Engine } from '../docker/client';
import { loggedProgress, type Context, type Progress } from '../docker/context';
import { findEndpoint, type Endpoint, type EngineFlags } from '../docker/endpoint';
import { thisHolder } from '../docker/holder';
import type { Abortable, PortsideOptions } from '../model/api';
import { messageOf, PortsideError } from '../model/errors';
import { checkImageName } from '../model/names';
import type { Invocation } from '../spec/text-file';
import { stateFolder } from '../state/folders';

/** The library's options, and those that only the command line gives. */
export interface ClientOptions extends PortsideOptions, EngineFlags, Abortable {
  progress?: Progress;
  image?: string;
  endpoint?: Endpoint;
  /** Called between the reading of a portside.yaml and the first work on the engine. */
  onFileRead?: () => void;
}

/** The state behind one Portside or Operator. Every action takes it as its first argument. */
export interface Client {
  readonly id: string;
  readonly options: ClientOptions;
  readonly invocation: Invocation;
  readonly progress: Progress;
  /** The number of open handles for each session. */
  readonly handleCounts: Map<string, number>;
  /** The engine and the repairer are created when they are first needed. */
  engine?: Engine;
  repairer?: Repairer;
}

export function createClient(options: ClientOptions): Client {
  const { logger } = options;
  const toLogger = loggedProgress(
    (text) => logger?.info(text),
    (text) => logger?.debug?.(text),
  );
  return {
    id: randomUUID(),
    options,
    invocation: { cwd: process.cwd(), env: { ...process.env } },
    progress: options.progress ?? toLogger,
    handleCounts: new Map(),
  };
}

export function contextFor(client: Client, given: Abortable = {}): Context {
  const { options, progress } = client;
  const { env } = client.invocation;
  const signal = given.signal ?? options.signal ?? new AbortController().signal;
  const image = (options.image ?? env.PORTSIDE_IMAGE)?.trim() || undefined;
  const relay = env.PORTSIDE_RELAY?.trim().toLowerCase() || undefined;
  signal.throwIfAborted();
  if (image) checkImageName(image);
  client.engine ??= connectEngine(options.endpoint ?? findEndpoint(options, env));
  return { engine: client.engine, progress, image, relay, signal, home: stateFolder(env) };
}

export function toPortsideError(error: unknown, signal: AbortSignal | undefined): PortsideError {
  if (error instanceof PortsideError) return error;
  const code = signal?.aborted ? 'ABORTED' : 'ENGINE_ERROR';
  const wrapped = new PortsideError(messageOf(error), undefined, code);
  wrapped.cause = error;
  if (signal?.aborted) wrapped.name = 'AbortError';
  return wrapped;
}

/** Runs work on the client's engine. Whatever it throws becomes a PortsideError. */
export async function withContext<T>(
  client: Client,
  options: Abortable | undefined,
  work: (context: Context) => Promise<T>,
): Promise<T> {
  try {
    return await work(contextFor(client, options));
  } catch (error) {
    throw toPortsideError(error, options?.signal ?? client.options.signal);
  }
}

/** Returns the `maker` to record on a session that this client will stop again. */
export async function makerOf(client: Client, { engine }: Context): Promise<string> {
  return `${client.id} ${await thisHolder(engine)}`;
}

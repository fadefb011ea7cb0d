import { addAbortSignal, Duplex, Readable } from 'node:stream';
import { codeOf } from '../model/errors';
import { EngineError, ignoreStatus, type Engine } from './client';

export interface Frame {
  channel: 'stdout' | 'stderr';
  data: Buffer;
}

export interface LogLine {
  time: string;
  text: string;
}

/**
 * Narrows a stream from dockerode to the Readable that it is, which dockerode's types do not say.
 */
export function asReadable(stream: unknown): Readable {
  if (stream instanceof Readable) return stream;
  throw new TypeError('expected a stream from the engine');
}

const FRAME_HEADER_SIZE = 8;
const STDOUT = 1;

/**
 * Splits the engine's multiplexed output. Standard output is passed on in the pieces that it comes in,
 * so that it is not copied. A frame of standard error stays whole, since it is read as a message.
 */
class Demultiplexer {
  private pending: Buffer = Buffer.alloc(0);
  private outputToCome = 0;

  *read(chunk: Buffer): Generator<Frame> {
    let bytes = this.pending.length > 0 ? Buffer.concat([this.pending, chunk]) : chunk;
    while (bytes.length >= (this.outputToCome > 0 ? 1 : FRAME_HEADER_SIZE)) {
      if (this.outputToCome > 0) {
        const data = bytes.subarray(0, this.outputToCome);
        this.outputToCome -= data.length;
        bytes = bytes.subarray(data.length);
        yield { channel: 'stdout', data };
      } else if (bytes[0] === STDOUT) {
        this.outputToCome = bytes.readUInt32BE(4);
        bytes = bytes.subarray(FRAME_HEADER_SIZE);
      } else {
        const end = FRAME_HEADER_SIZE + bytes.readUInt32BE(4);
        if (bytes.length < end) break;
        yield { channel: 'stderr', data: bytes.subarray(FRAME_HEADER_SIZE, end) };
        bytes = bytes.subarray(end);
      }
    }
    this.pending = bytes;
  }
}

/**
 * Splits a container's output into frames. Unlike dockerode's own splitting, this keeps
 * back-pressure.
 */
export async function* frames(stream: AsyncIterable<Buffer>): AsyncGenerator<Frame> {
  const demultiplexer = new Demultiplexer();
  for await (const chunk of stream) yield* demultiplexer.read(chunk);
}

export async function* splitLines(chunks: AsyncIterable<Buffer | Frame>): AsyncGenerator<string> {
  const decoder = new TextDecoder();
  let pending = '';
  for await (const chunk of chunks) {
    const lines = (
      pending + decoder.decode('data' in chunk ? chunk.data : chunk, { stream: true })
    ).split('\n');
    pending = lines.pop() ?? '';
    yield* lines;
  }
  if (pending) yield pending;
}

/**
 * Attaches to a container. Call this before starting the container, so that none of its output is
 * missed.
 */
export async function attach(
  { docker, watch }: Engine,
  id: string,
  stdin: boolean = false,
): Promise<Duplex> {
  const options = { stream: true, stdout: true, stderr: true, stdin, hijack: true };
  const stream = await docker.getContainer(id).attach(options);
  if (!(stream instanceof Duplex)) throw new TypeError('expected a connection from the engine');
  // A stream with input needs no watchdog: its writer has a heartbeat of its own, or awaits no
  // answer.
  if (!stdin) watch(stream);
  // Without a listener, an error would end the process when nobody reads the stream. A reader still
  // gets the error.
  return stream.on('error', () => undefined);
}

export async function execute({ docker }: Engine, id: string, command: string[]): Promise<Duplex> {
  const attachAll = { AttachStdin: true, AttachStdout: true, AttachStderr: true };
  const exec = await docker.getContainer(id).exec({ Cmd: command, ...attachAll });
  return exec.start({ hijack: true, stdin: true });
}

/** Lets this process end while a connection to the engine is still open. */
export function unreference(stream: Duplex): void {
  (stream as Duplex & { unref?: () => void }).unref?.();
}

/**
 * Returns the call's result, or undefined if the container has gone or is in one of these states.
 * On the way to such a state the engine answers with a 500, so an error is checked against the
 * container's state.
 */
async function unlessIn<T>(
  { docker }: Engine,
  id: string,
  states: string[],
  call: Promise<T>,
): Promise<T | undefined> {
  try {
    return await ignoreStatus([404, 409], call);
  } catch (error) {
    if (!(error instanceof EngineError)) throw error;
    const now = await ignoreStatus([404, 500], docker.getContainer(id).inspect());
    if (now && !states.includes(now.State.Status)) throw error;
    return undefined;
  }
}

const GOING = ['removing', 'dead'];
const NOT_RUNNING = [...GOING, 'exited', 'restarting'];

/**
 * Runs a short script in a container, and returns the lines that it prints. Returns no lines if the
 * container has stopped.
 */
export async function runScript(engine: Engine, id: string, script: string): Promise<string[]> {
  const stream = await unlessIn(engine, id, NOT_RUNNING, execute(engine, id, ['sh', '-c', script]));
  const lines: string[] = [];
  if (!stream) return lines;
  engine.watch(stream);
  for await (const line of splitLines(frames(stream))) lines.push(line);
  return lines;
}

export interface LogQuery {
  tail?: number;
  follow?: boolean;
  /** Only lines later than this timestamp are read. */
  after?: string;
  signal?: AbortSignal;
}

export async function* readLog(
  engine: Engine,
  id: string,
  query: LogQuery,
): AsyncGenerator<LogLine> {
  const { docker, limit } = engine;
  const { tail, after = '', signal } = query;
  const container = docker.getContainer(id);
  const options = {
    stdout: true,
    stderr: true,
    timestamps: true,
    ...(tail !== undefined && { tail }),
    ...(after && { since: Math.floor(Date.parse(after) / 1000) }),
  };
  const open = async (): Promise<Readable> =>
    query.follow
      ? asReadable(await container.logs({ ...options, follow: true, abortSignal: signal }))
      : Readable.from([await container.logs({ ...options, follow: false })]);
  const stream = await unlessIn(engine, id, GOING, limit(open));
  if (!stream) return;
  for await (const line of splitLines(frames(stream))) {
    const space = line.indexOf(' ');
    const time = line.slice(0, space);
    if (time > after) yield { time, text: line.slice(space + 1) };
  }
}

/**
 * Yields a container's folder as a tar archive. If the connection is reset, nothing is thrown, and
 * the archive only lacks its end marker.
 */
export async function* downloadArchive(
  { docker }: Engine,
  id: string,
  path: string,
  signal: AbortSignal,
): AsyncGenerator<Buffer> {
  const tar = asReadable(await docker.getContainer(id).getArchive({ path }));
  try {
    yield* addAbortSignal(signal, tar) as AsyncIterable<Buffer>;
  } catch (error) {
    if (codeOf(error) !== 'ECONNRESET') throw error;
  }
}

export async function hasPath({ docker }: Engine, id: string, path: string): Promise<boolean> {
  const asking: Promise<unknown> = docker.getContainer(id).infoArchive({ path });
  const answer = await ignoreStatus([400, 404, 500], asking);
  if (answer instanceof Readable) answer.resume();
  return answer !== undefined;
}

export async function uploadArchive(
  { docker }: Engine,
  id: string,
  path: string,
  tar: Buffer | Readable,
): Promise<void> {
  await docker.getContainer(id).putArchive(tar, { path });
}

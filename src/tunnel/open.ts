import type { Duplex } from 'node:stream';
import type { Progress } from '../docker/context';
import { frames } from '../docker/streams';
import { LaunchError } from '../reconcile/apply/launch';
import { Tunnel } from './tunnel';

/** How many lines of a sidecar's error output are kept while it starts. */
const MAX_ERROR_LINES = 20;

/** Yields the sidecar's standard output, which has the frames. Each line of its standard error goes to `onLine`. */
async function* outputOf(stream: Duplex, onLine: (line: string) => void): AsyncGenerator<Buffer> {
  for await (const { channel, data } of frames(stream)) {
    if (channel === 'stdout') yield data;
    else for (const line of data.toString().trim().split('\n')) onLine(line);
  }
}

/** Makes a tunnel of a stream of the engine, and waits for the sidecar's first answer. */
export async function openTunnel(
  stream: Duplex,
  progress: Progress,
  callable?: ReadonlyMap<string, number>,
): Promise<Tunnel> {
  const errorLines: string[] = [];
  let isReady = false;
  const onLine = (line: string): void => {
    if (isReady) progress.note(line.replace(/^portside: /, ''));
    else if (errorLines.length < MAX_ERROR_LINES) errorLines.push(line);
  };
  const tunnel = new Tunnel(outputOf(stream, onLine), stream, callable);
  try {
    await tunnel.ready;
  } catch (error) {
    throw errorLines.length > 0 ? new LaunchError(errorLines) : error;
  }
  isReady = true;
  return tunnel;
}

import { randomBytes } from 'node:crypto';
import type { Duplex } from 'node:stream';
import { baseDefinition, type Definition } from '../model/definition';
import { PortsideError } from '../model/errors';
import { managedLabels } from '../model/labels';
import type { Engine } from './client';
import { removeContainer, startContainer } from './containers';
import type { Context } from './context';
import { createContainer, type Lifetime } from './create';
import { thisHolder } from './holder';
import { ensureImage } from './images';
import { attach, frames } from './streams';

export interface Attached {
  id: string;
  /** The helper's standard input, and its multiplexed output. */
  stream: Duplex;
  close: () => Promise<void>;
}

const RETRY_MS = 1000;

/**
 * Removes a helper. If that fails, it throws, and retries in the background for as long as this
 * process lives.
 */
export async function removeHelper(engine: Engine, id: string): Promise<void> {
  try {
    await removeContainer(engine, id);
  } catch (error) {
    setTimeout(() => void removeHelper(engine, id).catch(() => undefined), RETRY_MS).unref();
    throw error;
  }
}

export async function createHelper(
  engine: Engine,
  definition: Definition,
  lifetime: Lifetime = 'task',
  type: 'helper' | 'splitter' = 'helper',
): Promise<string> {
  const name = `portside-${type}-${randomBytes(4).toString('hex')}`;
  const labels = managedLabels(name, { type, holder: await thisHolder(engine) });
  try {
    return await createContainer(engine, definition, { name, labels, lifetime });
  } catch (error) {
    // The engine may have created the container even so, if only its answer was lost.
    await removeHelper(engine, name).catch(() => undefined);
    throw error;
  }
}

/**
 * Starts a helper and attaches to it. With the lifetime `attached`, the helper's input ends when
 * this process ends, even by a kill.
 */
export async function startAttached(
  engine: Engine,
  definition: Definition,
  lifetime: Lifetime = 'attached',
): Promise<Attached> {
  const id = await createHelper(engine, definition, lifetime);
  let stream: Duplex | undefined;
  const close = async (): Promise<void> => {
    stream?.destroy();
    await removeHelper(engine, id);
  };
  try {
    stream = await attach(engine, id, lifetime === 'attached');
    await startContainer(engine, id);
    return { id, stream, close };
  } catch (error) {
    await close();
    throw error;
  }
}

type Job = Partial<Definition> & { script: string };

/**
 * Runs a script in a helper, and returns its standard output. If the script fails, this throws with
 * the first line of its standard error.
 */
export async function runHelper(context: Context, job: Job, remedy?: string): Promise<string> {
  const { engine } = context;
  const definition = { ...baseDefinition(await ensureImage(context)), ...job };
  const { id, stream, close } = await startAttached(engine, definition, 'task');
  const output = { stdout: '', stderr: '' };
  try {
    for await (const { channel, data } of frames(stream)) output[channel] += data.toString();
    const ended = (await engine.docker.getContainer(id).wait()) as { StatusCode: number };
    if (ended.StatusCode === 0) return output.stdout;
    const complaint = output.stderr.trim().split('\n')[0];
    throw new PortsideError(complaint || `a helper ended with status ${ended.StatusCode}`, remedy);
  } finally {
    await close();
  }
}

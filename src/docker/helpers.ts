import { randomBytes } from 'node:crypto';
import type { Duplex } from 'node:stream';
import type { Definition } from '../model/definition';
import { managedLabels } from '../model/labels';
import type { Engine } from './client';
import { removeContainer, startContainer } from './containers';
import { createContainer, type Lifetime } from './create';
import { thisHolder } from './holder';
import { attach, frames } from './streams';

export interface HelperResult {
  status: number;
  stdout: string;
  stderr: string;
}

export interface Attached {
  id: string;
  /** Its standard input, and its multiplexed output. */
  stream: Duplex;
  close(): Promise<void>;
}

export async function createHelper(
  engine: Engine,
  definition: Definition,
  lifetime: Lifetime = 'task',
): Promise<string> {
  const name = `portside-helper-${randomBytes(4).toString('hex')}`;
  const labels = managedLabels(name, { type: 'helper', holder: await thisHolder(engine) });
  return createContainer(engine, definition, { name, labels, lifetime });
}

/** Gives `use` a container that is not yet started, and removes it afterwards. */
export async function withHelper<T>(
  engine: Engine,
  definition: Definition,
  use: (id: string) => Promise<T>,
): Promise<T> {
  const id = await createHelper(engine, definition);
  try {
    return await use(id);
  } finally {
    await removeContainer(engine, id);
  }
}

/** Starts a container whose input ends when this process does, however it dies. */
export async function startAttached(engine: Engine, definition: Definition): Promise<Attached> {
  const id = await createHelper(engine, definition, 'attached');
  let stream: Duplex | undefined;
  const close = async (): Promise<void> => {
    stream?.destroy();
    await removeContainer(engine, id);
  };
  try {
    stream = await attach(engine, id, true);
    await startContainer(engine, id);
    return { id, stream, close };
  } catch (error) {
    await close();
    throw error;
  }
}

async function runToEnd(engine: Engine, id: string): Promise<HelperResult> {
  const stream = await attach(engine, id);
  const output = { stdout: [] as Buffer[], stderr: [] as Buffer[] };
  try {
    await startContainer(engine, id);
    for await (const { channel, data } of frames(stream)) output[channel].push(data);
  } finally {
    stream.destroy();
  }
  const { StatusCode: status } = (await engine.docker.getContainer(id).wait()) as {
    StatusCode: number;
  };
  return {
    status,
    stdout: Buffer.concat(output.stdout).toString(),
    stderr: Buffer.concat(output.stderr).toString().trim(),
  };
}

export function runHelper(engine: Engine, definition: Definition): Promise<HelperResult> {
  return withHelper(engine, definition, (id) => runToEnd(engine, id));
}

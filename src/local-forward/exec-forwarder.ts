// Carries each connection over a `docker exec` of its own. That is slow and has no UDP, but needs only socat.
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import pLimit from 'p-limit';
import { inspectContainer } from '../docker/containers';
import type { Context } from '../docker/context';
import { startAttached, type Attached } from '../docker/helpers';
import { ensureImage } from '../docker/images';
import { execute, frames } from '../docker/streams';
import { baseDefinition, HOP_GROUP } from '../model/definition';
import type { ContainerDetails } from '../model/inventory';
import { socat } from '../relays/socat';
import { firstReplica, type Forwarder } from './forwarder';
import script from './carry-one.sh?raw';

/** The container that connections go through, which is replaced when the target has restarted. */
class FarEnd {
  private current: { helper: Attached; target: ContainerDetails } | undefined;
  private readonly inTurn = pLimit(1);

  constructor(
    private readonly context: Context,
    private readonly reference: string,
  ) {}

  id(): Promise<string> {
    return this.inTurn(async () => {
      const { current, context } = this;
      if (current && !current.helper.stream.destroyed) {
        const now = await inspectContainer(context.engine, current.target.id);
        if (now?.pid && now.startedAt === current.target.startedAt) return current.helper.id;
      }
      this.current = undefined;
      await current?.helper.close();
      context.signal.throwIfAborted();
      const target = await firstReplica(context.engine, this.reference);
      // The helper's script idles until Portside closes its standard input.
      const helper = await startAttached(context.engine, {
        ...baseDefinition(await ensureImage(context)),
        place: { type: 'container', id: target.id },
        group: HOP_GROUP,
        script: 'while read -r _; do :; done',
        environment: socat.environment,
      });
      helper.stream.resume();
      this.current = { helper, target };
      return helper.id;
    });
  }

  close(): Promise<void> {
    return this.inTurn(async () => this.current?.helper.close());
  }
}

/** Yields what the service sends, until the byte count that carry-one.sh reports is reached or the stream ends. */
async function* answers({ progress }: Context, remote: Duplex): AsyncGenerator<Buffer> {
  let received = 0;
  let total = Infinity;
  // Returning must not close the stream, which may still carry the client's bytes.
  for await (const { channel, data } of frames(remote.iterator({ destroyOnReturn: false }))) {
    if (channel === 'stdout') {
      received += data.length;
      yield data;
    } else {
      for (const line of data.toString().trim().split('\n')) {
        if (/^\s*\d+$/.test(line)) total = Number(line);
        else progress.note(line.replace(/^portside: /, ''));
      }
    }
    if (received >= total) break;
  }
  remote.resume();
}

async function carry(context: Context, far: FarEnd, client: Socket, port: number): Promise<void> {
  const remote = await execute(context.engine, await far.id(), [
    'sh',
    '-c',
    script,
    'carry-one',
    String(port),
  ]);
  // Once the far end is gone, what the client still sends has nowhere to go.
  remote.on('error', () => undefined).on('close', () => client.unpipe(remote).resume());
  client.on('close', () => client.readableEnded || remote.destroy()).pipe(remote);
  await pipeline(answers(context, remote), client).catch((error: unknown) => {
    remote.destroy();
    throw error;
  });
}

export async function openExecForwarder(context: Context, reference: string): Promise<Forwarder> {
  const far = new FarEnd(context, reference);
  await far.id();
  return {
    carry: (client, port) => carry(context, far, client, port),
    close: () => far.close(),
  };
}

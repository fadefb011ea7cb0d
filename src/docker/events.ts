import { IncomingMessage } from 'node:http';
import type { Readable } from 'node:stream';
import { managedField } from '../model/labels';
import type { Engine } from './client';
import { asReadable, splitLines } from './streams';

interface EngineEvent {
  Type?: string;
  Action?: string;
  Actor?: { ID?: string; Attributes?: Record<string, string> };
}

export interface EngineChange {
  id: string;
  /** A user's container changed, rather than one of Portside's or a network. */
  inTarget: boolean;
  /** A controller's claim came or went. */
  inClaim: boolean;
}

async function* changes(stream: Readable): AsyncGenerator<EngineChange> {
  for await (const line of splitLines(stream)) {
    const { Type: type, Action: action, Actor: actor } = JSON.parse(line) as EngineEvent;
    const labels = actor?.Attributes ?? {};
    const managed = managedField({ name: labels.name ?? '', labels }, 'type');
    const id = (type === 'network' ? labels.container : undefined) ?? actor?.ID ?? '';
    const inClaim = type === 'volume';
    // A command that is killed after it has created a sidecar causes no later event.
    const matters = action === 'create' ? managed === 'sidecar' : managed !== 'helper';
    if (inClaim ? id.startsWith('portside-controller-') : matters) {
      yield { id, inTarget: type === 'container' && !managed, inClaim };
    }
  }
}

/**
 * Subscribes to the engine's events, and resolves to a stream of changes that ends when the engine
 * goes away.
 */
export async function watchEngine(
  { docker }: Engine,
  signal: AbortSignal,
): Promise<AsyncGenerator<EngineChange>> {
  const event = [
    'create',
    'start',
    'die',
    'destroy',
    'rename',
    'pause',
    'unpause',
    'connect',
    'disconnect',
  ];
  const stream = await docker.getEvents({
    filters: { type: ['container', 'network', 'volume'], event },
    abortSignal: signal,
  });
  // Watching alone does not keep the process alive.
  if (stream instanceof IncomingMessage) stream.socket.unref();
  return changes(asReadable(stream));
}

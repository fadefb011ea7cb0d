import { once } from 'node:events';
import { PassThrough, type Writable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Context } from '../../docker/context';
import { readLog, type LogLine } from '../../docker/streams';
import type { LogEntry } from '../../model/api';
import { isRunning } from '../../model/inventory';
import type { Session, Sidecar } from '../../model/session';
import { printable } from '../../util/text';
import { readSession } from '../observe/listing';

interface Line extends LogLine {
  sidecar: Sidecar;
}

function toEntry({ time, text, sidecar: { role: sidecar } }: Line): LogEntry {
  const [, port, connection = '', direction, hex = ''] =
    /^data (\S+) (\d+) ([<>]) ([\da-f]+)$/.exec(text) ?? [];
  const from = direction === '>' ? 'client' : 'destination';
  if (port) return { time, sidecar, port, connection, from, hex };
  const message = printable(text.replace(/^portside: |^[\d/]+ [\d:]+ (?=socat)/, ''));
  return { time, sidecar, message };
}

/**
 * Writes the sidecars' new log lines to `lines`, through repairs and retargets, until the session stops or the
 * context is aborted.
 */
async function follow(
  context: Context,
  first: Session,
  reached: Map<string, string>,
  lines: Writable,
): Promise<void> {
  const { engine, signal } = context;
  const following = new Set<string>();
  const read = async (sidecar: Sidecar): Promise<void> => {
    const { id } = sidecar.container;
    for await (const line of readLog(engine, id, {
      follow: true,
      after: reached.get(id),
      signal,
    })) {
      reached.set(id, line.time);
      if (!lines.write({ ...line, sidecar })) await once(lines, 'drain', { signal });
    }
  };
  for (let session: Session | undefined = first; session && !signal.aborted;) {
    for (const sidecar of session.sidecars) {
      const { id } = sidecar.container;
      if (!isRunning(sidecar.container) || following.has(id)) continue;
      following.add(id);
      // A stream that breaks is opened again on the next round.
      void read(sidecar)
        .catch(() => undefined)
        .finally(() => following.delete(id));
    }
    await sleep(1000, undefined, { signal }).catch(() => undefined);
    session = await readSession(engine, first.id).catch(() => first);
  }
}

/** What the sidecars have logged so far, in order, and with `goesOn` what they log next. */
export async function* readLogs(
  context: Context,
  session: Session,
  goesOn: boolean,
): AsyncGenerator<LogEntry> {
  const past: Line[] = [];
  for (const sidecar of session.sidecars) {
    for await (const line of readLog(context.engine, sidecar.container.id, {})) {
      past.push({ ...line, sidecar });
    }
  }
  yield* past.sort((a, b) => (a.time < b.time ? -1 : Number(a.time > b.time))).map(toEntry);
  if (!goesOn) return;
  const left = new AbortController();
  const lines = new PassThrough({ objectMode: true });
  const reached = new Map(past.map(({ sidecar, time }) => [sidecar.container.id, time]));
  const signal = AbortSignal.any([context.signal, left.signal]);
  void follow({ ...context, signal }, session, reached, lines).finally(() => lines.end());
  try {
    for await (const line of lines) yield toEntry(line as Line);
  } finally {
    left.abort();
  }
}

import { setTimeout as sleep } from 'node:timers/promises';
import { readLog, type LogLine } from '../engine/streams';
import { isRunning } from '../model/inventory';
import type { Session, Sidecar } from '../model/session';
import type { Context } from './context';
import { observeSession } from './observe';

export interface SessionLine extends LogLine {
  role: string;
}

export type OnLine = (line: SessionLine) => Promise<void>;

/** Shows what the sidecars have logged so far, in order. Returns how far each one was read. */
export async function showLog(
  { engine }: Context,
  { sidecars }: Session,
  onLine: OnLine,
): Promise<Map<string, string>> {
  const lines: SessionLine[] = [];
  const reached = new Map<string, string>();
  for (const { container, role } of sidecars) {
    for await (const line of readLog(engine, container.id, {})) {
      lines.push({ ...line, role });
      reached.set(container.id, line.time);
    }
  }
  for (const line of lines.sort((a, b) => (a.time < b.time ? -1 : Number(a.time > b.time))))
    await onLine(line);
  return reached;
}

/** Goes on through mends and retargets, until the session is stopped or the context aborted. */
export async function followLog(context: Context, first: Session, onLine: OnLine): Promise<void> {
  const { engine } = context;
  const reached = await showLog(context, first, onLine);
  const following = new Set<string>();
  const done = new AbortController();
  const follow = async ({ container: { id }, role }: Sidecar): Promise<void> => {
    following.add(id);
    for await (const line of readLog(engine, id, {
      follow: true,
      after: reached.get(id),
      signal: done.signal,
    })) {
      reached.set(id, line.time);
      await onLine({ ...line, role });
    }
  };
  for (let session: Session | undefined = first; session && !context.signal.aborted;) {
    for (const sidecar of session.sidecars) {
      const { container } = sidecar;
      if (!isRunning(container) || following.has(container.id)) continue;
      // A stream that breaks is opened again on the next round.
      void follow(sidecar)
        .catch(() => undefined)
        .finally(() => following.delete(container.id));
    }
    await sleep(1000, undefined, { signal: context.signal }).catch(() => undefined);
    session = await observeSession(engine, first.id).catch(() => first);
  }
  done.abort();
}

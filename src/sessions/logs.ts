import { setTimeout as sleep } from 'node:timers/promises';
import { readLog, type LogLine } from '../engine/streams';
import { isRunning } from '../model/inventory';
import type { Session, Sidecar } from '../model/session';
import type { Context } from './context';
import { observeSession } from './observe';

export interface SessionLine extends LogLine {
  role: string;
  /** The container's id. */
  sidecar: string;
}

export type OnLine = (line: SessionLine) => Promise<void>;

/** What the sidecars have logged so far, in order. */
export async function pastLines(
  { engine }: Context,
  { sidecars }: Session,
): Promise<SessionLine[]> {
  const lines: SessionLine[] = [];
  for (const { container, role } of sidecars) {
    for await (const line of readLog(engine, container.id, {}))
      lines.push({ ...line, role, sidecar: container.id });
  }
  return lines.sort((a, b) => (a.time < b.time ? -1 : Number(a.time > b.time)));
}

/** Goes on through mends and retargets, until the session is stopped or the context aborted. */
export async function followLog(context: Context, first: Session, onLine: OnLine): Promise<void> {
  const { engine } = context;
  const reached = new Map<string, string>();
  const show = (line: SessionLine): Promise<void> => {
    reached.set(line.sidecar, line.time);
    return onLine(line);
  };
  for (const line of await pastLines(context, first)) await show(line);
  const following = new Set<string>();
  const done = new AbortController();
  const follow = async ({ container: { id }, role }: Sidecar): Promise<void> => {
    following.add(id);
    for await (const line of readLog(engine, id, {
      follow: true,
      after: reached.get(id),
      signal: done.signal,
    })) {
      await show({ ...line, role, sidecar: id });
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

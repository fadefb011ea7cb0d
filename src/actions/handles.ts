import { holdLeash } from '../controller/leash';
import type { Abortable, RunningSession } from '../model/api';
import type { Session } from '../model/session';
import { toSessionInfo } from '../reconcile/report/info';
import type { SessionFlags } from '../spec/session-input';
import { makerOf, withContext, type Client } from './client';
import { repairInProcess } from './repairs';
import { handleKey, startFromFlags, stop } from './sessions';

// A handle is the value that a program gets for a session or a connection, and can stop it with.

interface HandleMethods extends AsyncDisposable {
  stop(): Promise<void>;
}

/** The methods are not enumerable, so that a handle serialises to the same JSON as `--json`. */
export function toHandle<T>(
  value: T,
  onStop: () => Promise<void>,
  onDispose: () => Promise<void>,
): T & HandleMethods {
  const methods = { stop: { value: onStop }, [Symbol.asyncDispose]: { value: onDispose } };
  return Object.defineProperties(value as T & HandleMethods, methods);
}

/** Cleaning up must work even after the client's own signal was aborted. */
export function neverAborted(): Abortable {
  return { signal: new AbortController().signal };
}

/** Disposal stops only a session that this client made, and only with its last handle. */
function createSessionHandle(client: Client, session: Session, isOwn: boolean): RunningSession {
  const { handleCounts, progress } = client;
  const key = handleKey(session);
  handleCounts.set(key, (handleCounts.get(key) ?? 0) + 1);
  let isClosed = false;

  const onStop = async (): Promise<void> => {
    if (isClosed) return;
    if (await stop(client, session, neverAborted())) progress.note(`Stopped ${session.name}.`);
    isClosed = true;
  };
  const onDispose = async (): Promise<void> => {
    if (isClosed) return;
    const otherHandles = (handleCounts.get(key) ?? 0) - 1;
    if (isOwn && otherHandles <= 0) return onStop();
    isClosed = true;
    if (otherHandles > 0) {
      handleCounts.set(key, otherHandles);
    } else {
      handleCounts.delete(key);
      await client.repairer?.delete([session]);
    }
  };
  return toHandle(toSessionInfo(session) as RunningSession, onStop, onDispose);
}

/** Starts a session that this process repairs. With `endsWithProcess`, it is also stopped if this process is killed. */
export function startWithHandle(client: Client, flags: SessionFlags): Promise<RunningSession> {
  return withContext(client, flags, async (context) => {
    const attached = flags.endsWithProcess ? true : undefined;
    const maker = await makerOf(client, context);
    const session = await startFromFlags(client, context, flags, { maker, attached });
    const isOwn = session.origin.maker === maker;
    if (!isOwn) {
      client.progress.note(`${session.name} was there before, and is left running afterwards.`);
    }
    const repairer = await repairInProcess(client, context, [session]);
    const handle = createSessionHandle(client, session, isOwn);
    if (isOwn) {
      await holdLeash(context, repairer, session).catch(async (error: unknown) => {
        await handle.stop();
        throw error;
      });
    }
    return handle;
  });
}

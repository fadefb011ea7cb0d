import { AsyncLocalStorage } from 'node:async_hooks';

/** Rejects if the work that it guards may no longer change the engine. */
export type Guard = () => Promise<void>;

const storage = new AsyncLocalStorage<readonly Guard[]>();
let scopes = 0;

/**
 * Returns the guards of the calling work. Each request that changes the engine must pass them
 * first.
 */
export function currentGuards(): readonly Guard[] {
  return storage.getStore() ?? [];
}

/** Runs work under exactly these guards. */
export async function withGuards<T>(guards: readonly Guard[], work: () => Promise<T>): Promise<T> {
  scopes++;
  try {
    return await storage.run(guards, work);
  } finally {
    // While the storage is on, it slows every promise of the process, such as those of a tunnel.
    if (--scopes === 0) storage.disable();
  }
}

export async function passGuards(): Promise<void> {
  for (const guard of currentGuards()) await guard();
}

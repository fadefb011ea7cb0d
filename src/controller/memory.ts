import { setFlagsFromString } from 'node:v8';

const QUIET_MS = 3000;

/** Collects garbage and, unlike `gc()`, gives the freed pages back. The inspector's session opens no port. */
async function shrink(): Promise<void> {
  const session = new (await import('node:inspector/promises')).Session();
  session.connect();
  await session.post('HeapProfiler.collectGarbage').finally(() => session.disconnect());
}

/**
 * Tunes V8 for a process that idles all day. Returns a function to call during work, which frees the memory once
 * the process has been quiet for a while.
 */
export function limitMemoryUse(): () => void {
  // On Node's command line, these would make V8 refuse its code cache.
  setFlagsFromString('--no-opt --no-maglev --no-sparkplug --optimize-for-size');
  // Some builds of Node have no inspector.
  const timer = setTimeout(() => void shrink().catch(() => undefined), QUIET_MS).unref();
  return () => timer.refresh();
}

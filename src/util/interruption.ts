/** Long enough for the clean-up that follows an interrupt. */
const CLEAN_UP_MS = 60_000;

let interruptedAt = -Infinity;

/** Records that the user has interrupted the command, and is waiting for it to exit. */
export function markInterrupted(): void {
  interruptedAt = performance.now();
}

export function wasJustInterrupted(): boolean {
  return performance.now() - interruptedAt < CLEAN_UP_MS;
}

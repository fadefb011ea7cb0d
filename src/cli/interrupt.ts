import { constants } from 'node:os';
import { markInterrupted } from '../util/interruption';
import { note } from './terminal';

const controller = new AbortController();
let exitStatus = 0;
let isCatching = false;
let isLent = false;
let wasSignalledWhileLent = false;

/**
 * Aborts when the command is interrupted. SIGINT, SIGTERM and SIGHUP abort it only after
 * `catchSignals`.
 */
export const interruptSignal = controller.signal;

/**
 * Returns the exit status of an interrupted command: 128 plus the signal's number, or 0 if its
 * standard output was closed. Returns undefined if it was not interrupted.
 */
export function interruptedStatus(): number | undefined {
  return controller.signal.aborted ? exitStatus : undefined;
}

/** A closed pipe or terminal ends the command in good order, with no stack trace. */
export function watchOutput(): void {
  process.stdout.on('error', () => controller.abort());
  process.stderr.on('error', () => undefined);
}

/** From here on a signal does not kill the process, but aborts the command, which undoes its work. */
export function catchSignals(): AbortSignal {
  if (isCatching) return controller.signal;
  isCatching = true;
  let interrupts = 0;
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
    process.on(signal, () => {
      wasSignalledWhileLent ||= isLent;
      if (isLent) return;
      markInterrupted();
      exitStatus = 128 + constants.signals[signal];
      controller.abort();
      if (signal !== 'SIGINT') return;
      // A wrapper such as npx passes one Ctrl-C on as two.
      if (++interrupts === 2) {
        note('Cleaning up. One more Ctrl-C quits at once; then run `portside prune`.');
      }
      if (interrupts === 3) process.exit(exitStatus);
    });
  }
  return controller.signal;
}

/** Sends these signals to `handle` only. The returned function restores the usual handling. */
export function lendSignals(
  signals: readonly NodeJS.Signals[],
  handle: (signal: NodeJS.Signals) => void,
): () => void {
  isLent = true;
  for (const signal of signals) process.on(signal, handle);
  return () => {
    isLent = false;
    if (wasSignalledWhileLent) markInterrupted();
    for (const signal of signals) process.off(signal, handle);
  };
}

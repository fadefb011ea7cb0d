import { PassThrough } from 'node:stream';
import type { CallInfo, Trace, TraceSummary } from '../model/api';
import type { TraceOutput } from './trace';

/** How many calls wait for a program that does not read. Past that, packets wait, and in the end are dropped. */
const MAX_UNREAD_CALLS = 50_000;

/** Starts a trace, and gives it the library's form. `run` must end when its signal is aborted. */
export function toIterable(
  run: (output: TraceOutput, stopped: AbortSignal) => Promise<TraceSummary>,
): Trace {
  const stopping = new AbortController();
  const calls = new PassThrough({ objectMode: true, highWaterMark: MAX_UNREAD_CALLS / 2 });
  let onReady = (): void => undefined;
  let resume = (): void => undefined;
  const started = new Promise<void>((resolve) => (onReady = resolve));
  calls.on('drain', () => resume());
  const done = run(
    {
      onReady: () => onReady(),
      onCalls(reports) {
        for (const { call } of reports) calls.write(call);
        const mustWait = calls.writableNeedDrain && !stopping.signal.aborted;
        return mustWait ? new Promise((resolve) => (resume = resolve)) : Promise.resolve();
      },
    },
    stopping.signal,
  ).finally(() => calls.end());
  const ready = Promise.race([started, done]).then(() => undefined);
  // The error also comes from the iteration and from `stop`, so a program need not await `ready`.
  ready.catch(() => undefined);
  const stop = (): Promise<TraceSummary> => {
    stopping.abort();
    resume();
    return done;
  };
  return {
    ready,
    stop,
    [Symbol.asyncDispose]: () => stop().then(() => undefined),
    async *[Symbol.asyncIterator]() {
      try {
        yield* calls.iterator({ destroyOnReturn: false }) as AsyncIterable<CallInfo>;
      } finally {
        await stop();
      }
    },
  };
}

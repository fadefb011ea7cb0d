import { isTransient, tap } from '../capture/tap';
import type { Context } from '../docker/context';

export interface WiretapHandlers {
  onReady(): void;
  onRecords(records: Buffer[]): Promise<void>;
  /** The tcpdump has ended by itself. The next `cover` starts another. */
  onCutOff(): void;
  onFailure(error: unknown): void;
}

interface Running {
  filters: string[];
  stop: AbortController;
  done: Promise<void>;
}

/**
 * Keeps one tcpdump on the host's network, which sees the traffic of all containers and misses nothing when one
 * restarts. To widen its filter, a second one starts before the first stops.
 */
export class Wiretap {
  readonly counts = { droppedPackets: 0, interruptions: 0, lateStarts: 0 };
  private running: Running | undefined;
  private lastDone = Promise.resolve();

  constructor(
    private readonly context: Context,
    private readonly handlers: WiretapHandlers,
  ) {}

  /** Resolves when every tcpdump has ended. */
  get done(): Promise<void> {
    return this.lastDone;
  }

  /** Sees to it that the packets of these filters are captured. A filter that is no longer needed stays until the next change. */
  cover(filters: string[]): void {
    const { running } = this;
    const isCovered = filters.every((filter) => running?.filters.includes(filter));
    if (isCovered || this.context.signal.aborted) return;
    if (running) this.counts.lateStarts++;
    const stop = new AbortController();
    this.lastDone = this.run(filters, stop.signal, running);
    this.running = { filters, stop, done: this.lastDone };
  }

  private async run(filters: string[], stopped: AbortSignal, before?: Running): Promise<void> {
    const { handlers, counts } = this;
    const signal = AbortSignal.any([this.context.signal, stopped]);
    // The packets of the tcpdump before must all be read first. Those that both have are then known as repeats.
    const takeOver = async (): Promise<void> => {
      before?.stop.abort();
      await before?.done;
    };
    let isWhole = false;
    try {
      const result = await tap(
        { ...this.context, signal },
        { type: 'host' },
        {
          filter: `tcp and (${filters.map((filter) => `(${filter})`).join(' or ')})`,
          isPrompt: true,
          onReady: () => takeOver().then(() => handlers.onReady()),
          onRecords: (records) => takeOver().then(() => handlers.onRecords(records)),
        },
      );
      counts.droppedPackets += result.dropped;
      isWhole = result.isWhole;
    } catch (error) {
      if (!isTransient(error) && !signal.aborted) handlers.onFailure(error);
    }
    await takeOver();
    if (!isWhole) counts.interruptions++;
    if (signal.aborted || this.running?.stop.signal !== stopped) return;
    this.running = undefined;
    handlers.onCutOff();
  }
}

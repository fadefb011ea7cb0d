import type { Duplex } from 'node:stream';
import { wasJustInterrupted } from '../util/interruption';

// A stop or a build may rightly take minutes, so no fixed deadline fits every request. While an answer
// is awaited, a quiet engine is pinged instead. If that gets no answer either, the engine is out of reach.
// Seconds are counted by a timer, so that the time for which this process was suspended does not count.

const PING_AFTER_SECONDS = 3;
/** One ping can fail by itself, as on a kept-alive connection that was just closed. */
const PING_EVERY_SECONDS = 6;
/**
 * How long requests fail at once after the engine was given up on. Each step of a clean-up would
 * otherwise wait out the same silence again.
 */
const REFUSE_FOR_MS = 3000;

/** For how many seconds an engine may send nothing at all. */
export interface SilenceTimeouts {
  usual: number;
  /** The limit until the engine has answered for the first time. */
  atFirst: number;
  interrupted: number;
}

interface Wait {
  seconds: number;
  deadline: number;
  fail: (reason: string) => void;
}

type Connection = Duplex & { bytesRead?: number };

/** Ends the waits for an engine that has stopped answering. */
export class Watchdog {
  private readonly waits = new Set<Wait>();
  /** How many bytes each open connection had read at the last tick. */
  private readonly connections = new Map<Connection, number>();
  private timer: NodeJS.Timeout | undefined;
  private quietSeconds = 0;
  private hasAnswered = false;
  private outage: { reason: string; until: number } | undefined;

  constructor(
    private readonly timeouts: SilenceTimeouts,
    private readonly ping: () => void,
  ) {}

  /** Why a request should fail without being sent, if the engine was given up on a moment ago. */
  get refusal(): string | undefined {
    const { outage } = this;
    return outage && performance.now() < outage.until ? outage.reason : undefined;
  }

  /** Traffic on any connection is a sign of life, since a ping can be slow behind a large copy. */
  addConnection(connection: Connection): void {
    this.connections.set(connection, 0);
    connection.on('drain', () => (this.quietSeconds = 0));
    connection.once('close', () => this.connections.delete(connection));
  }

  onAnswer(): void {
    this.hasAnswered = true;
    this.quietSeconds = 0;
  }

  /**
   * Calls `fail` if the engine falls silent, or after `deadline` seconds. Returns a function that
   * ends the watch.
   */
  watch(fail: Wait['fail'], deadline: number = Infinity): () => void {
    const wait = { seconds: 0, deadline, fail };
    this.waits.add(wait);
    this.timer ??= setInterval(() => this.tick(), 1000).unref();
    return () => void this.waits.delete(wait);
  }

  private tick(): void {
    this.quietSeconds++;
    for (const [connection, before] of this.connections) {
      const { bytesRead = 0 } = connection;
      if (bytesRead > before) this.quietSeconds = 0;
      this.connections.set(connection, bytesRead);
    }
    for (const wait of this.waits) {
      if (++wait.seconds >= wait.deadline) this.end(wait, `no answer in ${wait.deadline} s`);
    }
    if (this.waits.size === 0) {
      clearInterval(this.timer);
      this.timer = undefined;
      this.quietSeconds = 0;
    } else if (this.quietSeconds >= this.allowedSeconds()) {
      this.giveUp();
    } else if (this.quietSeconds % PING_EVERY_SECONDS === PING_AFTER_SECONDS) {
      this.ping();
    }
  }

  private allowedSeconds(): number {
    const { usual, atFirst, interrupted } = this.timeouts;
    if (wasJustInterrupted()) return interrupted;
    return this.hasAnswered ? usual : atFirst;
  }

  private giveUp(): void {
    const reason = `no answer in ${this.quietSeconds} s`;
    this.outage = { reason, until: performance.now() + REFUSE_FOR_MS };
    this.quietSeconds = 0;
    for (const wait of this.waits) this.end(wait, reason);
  }

  private end(wait: Wait, reason: string): void {
    this.waits.delete(wait);
    wait.fail(reason);
  }
}

interface Failure {
  count: number;
  at: number;
  message: string;
}

/** How long after a failure the engine's events may still come from undoing it. */
const UNDO_MS = 2000;

/** Returns the delay before a retry: 1 s, doubling up to a minute. */
export function backoffMs(failures: number): number {
  return Math.min(1000 * 2 ** (failures - 1), 60_000);
}

/** Spaces out the retries of a failing session, and reports each failure once. */
export class Retries {
  private readonly failures = new Map<string, Failure>();

  /** Records a failure. Returns whether its message differs from the last one, and so is worth reporting. */
  failed(id: string, message: string, now: number): boolean {
    const before = this.failures.get(id);
    this.failures.set(id, { count: (before?.count ?? 0) + 1, at: now, message });
    return before?.message !== message;
  }

  succeeded(id: string): void {
    this.failures.delete(id);
  }

  messageOf(id: string): string | undefined {
    return this.failures.get(id)?.message;
  }

  /** How long until the next try; 0 when it is due. */
  delayFor(id: string, now: number): number {
    const failure = this.failures.get(id);
    return failure ? Math.max(0, failure.at + backoffMs(failure.count) - now) : 0;
  }

  /** Makes every retry due, since the engine has changed. A failure that may have caused the change still waits. */
  retryNow(now: number): void {
    for (const failure of this.failures.values()) if (now - failure.at > UNDO_MS) failure.at = 0;
  }

  keepOnly(ids: Set<string>): void {
    for (const id of this.failures.keys()) if (!ids.has(id)) this.failures.delete(id);
  }
}

/** Wakes one sleeper at the earliest time that anyone asked for. It does not keep the process alive. */
export class WakeTimer {
  private due = Infinity;
  private timer: NodeJS.Timeout | undefined;
  private wake: (() => void) | undefined;

  wakeIn(delayMs: number): void {
    if (Date.now() + delayMs >= this.due) return;
    this.due = Date.now() + delayMs;
    this.arm();
  }

  private arm(): void {
    clearTimeout(this.timer);
    if (this.wake && this.due < Infinity) {
      this.timer = setTimeout(this.wake, this.due - Date.now()).unref();
    }
  }

  async wait(): Promise<void> {
    await new Promise<void>((resolve) => {
      this.wake = resolve;
      this.arm();
    });
    this.wake = undefined;
    this.due = Infinity;
  }
}

/** Tracks for which sessions a condition has held for at least `durationMs`. */
export class Lasting {
  private since = new Map<string, number>();

  constructor(
    private readonly durationMs: number,
    private readonly wakeIn: (delayMs: number) => void,
  ) {}

  /**
   * Takes the ids for which the condition holds now, and returns those for which it has lasted. Sets the timer
   * for the rest.
   */
  update(ids: string[], now: number): Set<string> {
    this.since = new Map(ids.map((id) => [id, this.since.get(id) ?? now]));
    const lasting = new Set<string>();
    for (const [id, since] of this.since) {
      const delay = since + this.durationMs - now;
      if (delay > 0) this.wakeIn(delay);
      else lasting.add(id);
    }
    return lasting;
  }
}

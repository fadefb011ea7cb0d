/** Wakes one sleeper at the earliest time that anyone asked for. It does not keep the process alive. */
export class Alarm {
  private due = Infinity;
  private timer: NodeJS.Timeout | undefined;
  private ring: (() => void) | undefined;

  setIn(delayMs: number): void {
    if (Date.now() + delayMs >= this.due) return;
    this.due = Date.now() + delayMs;
    this.arm();
  }

  private arm(): void {
    clearTimeout(this.timer);
    if (this.ring && this.due < Infinity)
      this.timer = setTimeout(this.ring, this.due - Date.now()).unref();
  }

  async wait(): Promise<void> {
    await new Promise<void>((resolve) => {
      this.ring = resolve;
      this.arm();
    });
    this.ring = undefined;
    this.due = Infinity;
  }
}

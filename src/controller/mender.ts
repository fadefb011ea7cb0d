import type { Context } from '../docker/context';
import { explain } from '../model/errors';
import { Controller, type Reporter } from './controller';

const RESYNC_MS = 60_000;

/** Mends some sessions for as long as this process lives, and does not keep it alive. */
export class Mender {
  private readonly only = new Set<string>();
  private running: AbortController | undefined;

  constructor(private readonly context: Context) {}

  add(id: string): void {
    this.only.add(id);
    if (this.running) return;
    const { signal } = (this.running = new AbortController());
    const { progress } = this.context;
    const reporter: Reporter = {
      result({ declaration: { name }, error }, isNews) {
        if (isNews)
          progress.note(error ? `Cannot mend ${name}: ${explain(error)}` : `Mended ${name}.`);
      },
    };
    const context: Context = { ...this.context, signal, unattended: 'mender' };
    void new Controller(context, reporter, RESYNC_MS, { only: this.only }).run();
  }

  delete(id: string): void {
    this.only.delete(id);
    if (this.only.size > 0) return;
    this.running?.abort();
    this.running = undefined;
  }
}

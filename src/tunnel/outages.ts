import type { Progress } from '../docker/context';
import { messageOf } from '../model/errors';
import type { Sidecar } from '../model/session';
import type { TunnelWatcher } from './sidecar-tunnel';

/** Tells the user when tunnels go down and come back. They do so together, and that is said once. */
export class Outages {
  /** The ids of the sidecars whose tunnels have ended, and are not back yet. */
  private readonly lost = new Set<string>();
  private isReportedDown = false;
  private hasLostCallers = false;

  constructor(private readonly progress: Progress) {}

  watcherFor({ container: { id }, routes }: Sidecar): TunnelWatcher {
    return {
      onLost: () => void this.lost.add(id),
      onDown: (reason) => {
        this.lost.add(id);
        if (this.isReportedDown) return;
        this.isReportedDown = true;
        this.progress.note(`The tunnel is down, and is being tried again: ${messageOf(reason)}`);
      },
      onOpen: () => {
        const wasLost = this.lost.delete(id);
        this.hasLostCallers ||= wasLost && routes.some(({ near }) => near === 'inside');
        if ((wasLost || this.isReportedDown) && this.lost.size === 0) this.reportReturn();
      },
    };
  }

  /** Stops waiting for the tunnel of a sidecar that was replaced. */
  forget(id: string): void {
    this.lost.delete(id);
  }

  private reportReturn(): void {
    const callers = this.hasLostCallers ? ', and callers went to the container' : '';
    this.progress.note(
      `The tunnel is back. While it was down, its connections were reset${callers}.`,
    );
    this.isReportedDown = false;
    this.hasLostCallers = false;
  }
}

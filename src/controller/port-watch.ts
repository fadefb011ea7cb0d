import { readSocketCounts } from '../docker/sockets';
import { isRunning } from '../model/inventory';
import { detailsOf, type Listing } from '../model/snapshot';

/** The pauses between the checks that follow a change in the engine, where socket counts cannot be read. */
const PAUSES_MS = [2000, 4000, 8000, 16_000];

/**
 * Tells when a check for new ports can be skipped. The engine sends no event when a container opens a port, and
 * a check is slow. The containers' socket counts are quick to read, so the check is skipped while they stay the
 * same.
 */
export class PortWatch {
  private listing: Listing | undefined;
  private counts: string | undefined;
  private checksSinceChange = 0;
  private nextCheckAt = 0;
  private isListingStale = false;

  private read(): string | undefined {
    return this.listing && readSocketCounts(detailsOf(this.listing).filter(isRunning));
  }

  /** Call this before the engine is read for a check. */
  beforeListing(): void {
    this.isListingStale = false;
  }

  /**
   * Records the socket counts as a check begins. The containers that the listing has inspected are the ones to
   * watch.
   */
  onCheck(listing: Listing, now: number): void {
    this.listing = listing;
    // This check may not see the engine's last change, so the next one stays due.
    if (this.isListingStale) return;
    this.counts = this.read();
    this.nextCheckAt = now + (PAUSES_MS[this.checksSinceChange++] ?? Infinity);
  }

  /** Makes the next check due, since the engine has changed. */
  reset(): void {
    this.forgetCounts();
    this.isListingStale = true;
    this.checksSinceChange = 0;
    this.nextCheckAt = 0;
  }

  /** Makes the next check due, but only on an engine whose socket counts can be read. */
  forgetCounts(): void {
    this.counts = undefined;
  }

  /**
   * Whether the check can be skipped now. For an engine in a VM or on a server, the counts cannot be read, and
   * each check creates containers. With `mayBackOff`, those checks become rarer, and end half a minute after a
   * change.
   */
  isQuiet(now: number, mayBackOff: boolean): boolean {
    const counts = this.read();
    return counts === undefined ? mayBackOff && now < this.nextCheckAt : counts === this.counts;
  }
}

import { MAX_STARTS } from '../docker/addresses';
import { withoutAbort, type Context } from '../docker/context';
import {
  finishStopping,
  restartUserContainers,
  type RestartOptions,
} from '../docker/user-containers';
import { withAddressLocksUntilDone } from './address-locks';

export interface GiveBackOptions extends RestartOptions {
  /** The engine may still be stopping the containers for a command that was killed, so wait for that first. */
  mayBeStopping?: boolean;
  /** Frees the ports and addresses that the containers need. It may be called more than once. */
  vacate?: () => Promise<void>;
}

/**
 * Starts the containers that Portside stopped, at their old addresses if possible. No address lock is held while
 * a container stops, since that may take any time.
 */
export async function giveBack(
  given: Context,
  names: string[],
  how: GiveBackOptions,
): Promise<void> {
  const context = withoutAbort(given);
  let pending = names;
  for (let tries = 1; pending.length > 0; tries++) {
    if (tries > 1 || how.mayBeStopping) await finishStopping(context, pending);
    const due = pending;
    pending = await withAddressLocksUntilDone(context, how.addresses ?? [], async () => {
      await how.vacate?.();
      return restartUserContainers(context, due, how, tries < MAX_STARTS);
    });
  }
}

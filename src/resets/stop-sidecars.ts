// A connection that Portside cuts must end in a reset. After a clean close, the peer would take
// part of a stream for the whole. With no close at all, it would wait for ever.
import { inspectContainer, stopContainer } from '../docker/containers';
import type { Context } from '../docker/context';
import { messageOf } from '../model/errors';
import { containersByAddress, hasNamespace, type Container } from '../model/inventory';
import { groupBy, settleAll, unique } from '../util/collections';
import { readAffected, type Affected } from './affected';
import { releaseGuests } from './guests';
import { resetAtPeer, resetNow, resetOnExit, resetOnHangUp, type Close } from './programs';
import { stopStrandedSplitters } from './stranded-splitters';

/** Runs the helpers that reset connections during one call of `stopSidecars`. */
class Resets {
  private readonly helpers: Close[] = [];

  constructor(
    private readonly context: Context,
    private readonly affected: Affected,
  ) {}

  /**
   * Waits for a helper to do its work. A failure must not keep a session from stopping, so it is
   * only reported.
   */
  private async attempt(container: Container, helper: Promise<Close>): Promise<void> {
    const { engine, progress } = this.context;
    try {
      this.helpers.push(await helper);
    } catch (error) {
      const now = await inspectContainer(engine, container.id);
      if (!now || !hasNamespace(now)) return;
      progress.note(
        `Could not reset the open connections of ${container.name}: ${messageOf(error)}`,
      );
    }
  }

  async beforeStop(): Promise<void> {
    const { engine } = this.context;
    const { relaying, partners } = this.affected;
    await settleAll([
      ...relaying.map((each) => this.attempt(each, resetOnExit(engine, each))),
      ...partners.map((each) => this.attempt(each, resetOnHangUp(engine, each))),
    ]);
  }

  async resetAtPeers(): Promise<void> {
    const { outOfReach, running, image } = this.affected;
    const owners = containersByAddress(running);
    const byPeer = groupBy(outOfReach, ({ remote }) => owners.get(remote.address));
    const heirs = new Map<string, number>();
    for (const address of unique(outOfReach.map(({ local }) => local.address))) {
      const owner = owners.get(address);
      const heir = owner && (await inspectContainer(this.context.engine, owner.id));
      if (heir) heirs.set(address, heir.startedAt);
    }
    await settleAll(
      [...byPeer].map(async ([peer, lost]) => {
        if (peer) {
          await this.attempt(peer, resetAtPeer(this.context.engine, image, peer, lost, heirs));
        }
      }),
    );
  }

  async afterStop(): Promise<void> {
    await settleAll(
      this.affected.handedOver.map(([farEnd, inodes]) =>
        this.attempt(farEnd, resetNow(this.context.engine, farEnd, inodes)),
      ),
    );
  }

  async closeHelpers(): Promise<void> {
    await settleAll(this.helpers.splice(0).map((close) => close()));
  }
}

async function stopAll({ engine }: Context, ids: string[]): Promise<void> {
  await settleAll(ids.map((id) => stopContainer(engine, id, 0)));
}

/** Stops sidecars that go together, and resets their connections. Some may have ended already, or never started. */
export async function stopSidecars(context: Context, ids: string[]): Promise<void> {
  const { engine } = context;
  const [affected] = await Promise.all([readAffected(engine, ids), releaseGuests(engine, ids)]);
  if (!affected) return stopAll(context, ids);
  const resets = new Resets(context, affected);
  const stop = async (): Promise<void> => {
    await resets.beforeStop();
    // A diverted caller gets its reset only while the near end still holds the table that translates it.
    const first = affected.relaying.map(({ id }) => id);
    const rest = ids.filter((id) => !first.includes(id));
    await stopAll(context, first);
    await settleAll([stopAll(context, rest), resets.closeHelpers(), resets.afterStop()]);
    await settleAll(affected.splitterOwners.map((id) => stopStrandedSplitters(engine, id)));
  };
  try {
    await settleAll([stop(), resets.resetAtPeers()]);
  } finally {
    await resets.closeHelpers();
  }
}

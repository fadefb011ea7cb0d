import { setTimeout as sleep } from 'node:timers/promises';
import { FLAG, type Packet } from '../capture/packets';
import { isTransient } from '../capture/tap';
import type { Context } from '../docker/context';
import { watchEngine } from '../docker/events';
import { watchHealthChecks } from '../docker/health-checks';
import { hasNamespace, namespaceOf, serviceOf } from '../model/inventory';
import type { Listing } from '../model/snapshot';
import { readDetails, readListing } from '../reconcile/observe/listing';
import type { Directory } from './directory';
import { networksOf } from './parties';

const RETRY_MS = 500;
/** How often, and how far apart, the engine is asked about an address that nothing seems to have. */
const ASKING = { times: 4, pauseMs: 25, againAfterMs: 2000 };

export interface WatchHandlers {
  /** The directory has been brought up to date. */
  onLook(): void;
  onFailure(error: unknown): void;
}

/** Keeps a Directory up to date with the engine. */
export class ProjectWatch {
  healthChecks = 0;
  private looking: Promise<void> | undefined;
  private nextLook: Promise<void> | undefined;
  /** When each address was last asked about in vain. */
  private readonly strangers = new Map<string, number>();
  private readonly warned = new Set<string>();

  constructor(
    private readonly context: Context,
    private readonly project: string,
    private readonly directory: Directory,
    private readonly handlers: WatchHandlers,
  ) {}

  private fail(error: unknown): void {
    if (!isTransient(error) && !this.context.signal.aborted) this.handlers.onFailure(error);
  }

  private warnOfUnseen(listing: Listing): void {
    const others = networksOf(listing, this.project).filter(
      ({ driver }) => driver !== 'bridge' && driver !== 'null',
    );
    for (const container of listing.containers.filter(hasNamespace)) {
      const service = serviceOf(container, this.project);
      if (!service || this.warned.has(service)) continue;
      const { networks } = namespaceOf(container, listing.containers);
      const unseen = others.find(({ name }) => name in networks);
      if (!unseen) continue;
      this.warned.add(service);
      this.context.progress.note(
        unseen.driver === 'host'
          ? `${service} is on the host's network, so only its calls to and from containers show, under the name host.`
          : `The calls of ${service} on ${unseen.name} do not show, since that is no bridge network.`,
      );
    }
  }

  private async read(): Promise<void> {
    const { engine } = this.context;
    const listing = await readListing(engine);
    await readDetails(engine, listing, this.directory.heirsIn(listing));
    this.directory.learn(listing);
    this.warnOfUnseen(listing);
    this.handlers.onLook();
  }

  /** Reads the engine. All who ask during one reading share the next. */
  look(): Promise<void> {
    if (this.looking) {
      this.nextLook ??= this.looking.then(() => {
        this.nextLook = undefined;
        return this.look();
      });
      return this.nextLook;
    }
    this.looking = this.read()
      .catch((error: unknown) => this.fail(error))
      .finally(() => (this.looking = undefined));
    return this.looking;
  }

  /** Waits until the directory knows who has opened these connections. A container may call before the engine lists it. */
  async meet(packets: Packet[]): Promise<void> {
    const openings = packets.filter(({ flags }) => (flags & (FLAG.syn | FLAG.ack)) === FLAG.syn);
    if (openings.length === 0) return;
    await (this.nextLook ?? this.looking);
    const now = performance.now();
    const isWorthAsking = (address: string): boolean =>
      this.directory.isUnknown(address) &&
      now - (this.strangers.get(address) ?? -Infinity) > ASKING.againAfterMs;
    let unknown = [...new Set(openings.flatMap(({ from, to }) => [from.address, to.address]))];
    for (let round = 0; round < ASKING.times; round++) {
      unknown = unknown.filter(isWorthAsking);
      if (unknown.length === 0) return;
      await sleep(round * ASKING.pauseMs);
      await this.look();
    }
    for (const address of unknown) this.strangers.set(address, performance.now());
  }

  private async watchOnce(): Promise<void> {
    const { engine } = this.context;
    const watching = new AbortController();
    const signal = AbortSignal.any([this.context.signal, watching.signal]);
    try {
      const changes = await watchEngine(engine, signal);
      watchHealthChecks(engine, this.project, signal, () => this.healthChecks++).catch(
        (error: unknown) => signal.aborted || this.fail(error),
      );
      do void this.look();
      while (!(await changes.next()).done);
    } finally {
      watching.abort();
    }
  }

  /** Runs until the context is aborted. */
  async run(): Promise<void> {
    const { signal } = this.context;
    while (!signal.aborted) {
      await this.watchOnce().catch((error: unknown) => this.fail(error));
      await sleep(RETRY_MS, undefined, { signal }).catch(() => undefined);
    }
  }
}

import { setTimeout as sleep } from 'node:timers/promises';
import { EngineError, UnreachableError } from '../docker/client';
import { inspectContainer } from '../docker/containers';
import type { Context } from '../docker/context';
import { watchEngine } from '../docker/events';
import { codeOf, PortsideError } from '../model/errors';
import { isActive, isRunning, namespaceOf, type ContainerDetails } from '../model/inventory';
import { containersOf, requireTarget } from '../model/names';
import { detailsOf } from '../model/snapshot';
import { readDetails, readFirstRunning, readListing } from '../reconcile/observe/listing';
import { keepingAlive } from '../util/keep-alive';
import { Reassembler } from './connections';
import { filterFor } from './filter';
import { OwnCalls } from './own-calls';
import { readPacket } from './packets';
import { Peers } from './peers';
import { tap } from './tap';
import type { TrafficEvent } from './traffic-event';

/** Where a capture goes: as a pcap stream, or as what each side said. */
export type CaptureOutput =
  | { pcap: (bytes: Buffer[]) => Promise<void> }
  | { onTraffic: (events: TrafficEvent[]) => Promise<void> };

export interface CaptureTally {
  packets: number;
  dropped: number;
  /** How often a tcpdump was cut off. What passed then is in neither count. */
  interruptions: number;
}

/** Keeps a tcpdump in each running replica of a target, through restarts and re-creations. */
class Capture {
  readonly tally: CaptureTally = { packets: 0, dropped: 0, interruptions: 0 };
  readonly peers = new Peers();
  readonly ownCalls = new OwnCalls();
  /** By container and start, since each start has a new namespace. */
  private readonly taps = new Map<string, { name: string; stop: AbortController }>();
  private readonly running = new Set<Promise<void>>();
  private readonly failure = new AbortController();
  private readonly signal: AbortSignal;
  private watching?: AbortController;

  constructor(
    private readonly context: Context,
    private readonly reference: string,
    private readonly filter: string,
    private readonly write: (records: Buffer[]) => Promise<void>,
  ) {
    this.signal = AbortSignal.any([context.signal, this.failure.signal]);
  }

  async run(): Promise<void> {
    while (!this.signal.aborted) {
      await this.watch().catch((error: unknown) => this.fail(error));
      await sleep(500, undefined, { signal: this.signal }).catch(() => undefined);
    }
    await Promise.all(this.running);
    this.failure.signal.throwIfAborted();
  }

  /** An engine that restarts, or a target that ends meanwhile, is only a reason to look again. */
  private fail(error: unknown): void {
    const passes =
      error instanceof UnreachableError ||
      ['ECONNRESET', 'EPIPE', 'ERR_STREAM_PREMATURE_CLOSE', 'ABORT_ERR'].includes(
        codeOf(error) ?? '',
      );
    if (!passes && !this.signal.aborted) this.failure.abort(error);
  }

  private async watch(): Promise<void> {
    const watching = new AbortController();
    this.watching = watching;
    try {
      const signal = AbortSignal.any([this.signal, watching.signal]);
      const changes = await watchEngine(this.context.engine, signal);
      do await this.look();
      while (!(await changes.next()).done);
    } finally {
      watching.abort();
    }
  }

  private async look(): Promise<void> {
    const { engine, progress } = this.context;
    const listing = await readListing(engine);
    const replicas = containersOf(listing.containers, this.reference).filter(isActive);
    const networks = replicas.flatMap((each) =>
      Object.keys(namespaceOf(each, listing.containers).networks),
    );
    const sidecars = listing.sessions.flatMap((session) =>
      session.sidecars.map(({ container }) => container),
    );
    const near = [...listing.containers, ...sidecars].filter(
      (each) => isRunning(each) && networks.some((network) => network in each.networks),
    );
    await readDetails(
      engine,
      listing,
      [...replicas, ...near].map(({ id }) => id),
    );
    this.peers.learn(listing, detailsOf(listing, near));
    this.ownCalls.learn(listing.sessions, replicas);

    const wanted = new Map(
      detailsOf(listing, replicas)
        .filter(({ pid }) => pid)
        .map((each) => [`${each.id} ${each.startedAt}`, each]),
    );
    for (const [key, { name, stop }] of this.taps) {
      if (wanted.has(key)) continue;
      progress.note(`${name} has stopped. The capture goes on when it is back.`);
      this.taps.delete(key);
      stop.abort();
    }
    if (this.signal.aborted) return;
    for (const [key, replica] of wanted) if (!this.taps.has(key)) this.start(key, replica);
  }

  private start(key: string, { id, name, startedAt }: ContainerDetails): void {
    const { engine, progress } = this.context;
    const stop = new AbortController();
    this.taps.set(key, { name, stop });
    const signal = AbortSignal.any([this.signal, stop.signal]);
    const work = tap({ ...this.context, signal }, id, {
      filter: this.filter,
      onReady: () =>
        this.write([]).then(() => progress.note(`Capturing ${name}. Press Ctrl-C to stop.`)),
      onRecords: (records) => {
        this.tally.packets += records.length;
        return this.write(records);
      },
    })
      .catch(async (error: unknown) => {
        // The engine refuses a sidecar for a container that has just stopped.
        const now =
          error instanceof EngineError &&
          (await inspectContainer(engine, id).catch(() => undefined));
        if (now === false || (now?.pid && now.startedAt === startedAt)) this.fail(error);
        return { dropped: 0, isWhole: error instanceof EngineError };
      })
      .then(async ({ dropped, isWhole }) => {
        this.tally.dropped += dropped;
        if (!isWhole) this.tally.interruptions++;
        if (signal.aborted) return;
        if (!isWhole) {
          progress.note(`The capture of ${name} was cut off, and misses packets until it is back.`);
        }
        await sleep(1000);
        this.taps.delete(key);
        // A new watch begins with a look, and is tried until the engine answers.
        this.watching?.abort();
      })
      .finally(() => this.running.delete(work));
    this.running.add(work);
  }
}

async function findTarget({ engine }: Context, target: string, hasPorts: boolean): Promise<string> {
  const listing = await readListing(engine);
  const match = requireTarget(listing.containers, target);
  const first = await readFirstRunning(engine, listing, match);
  if (hasPorts || namespaceOf(first, listing.containers).networkMode !== 'host') {
    return match.reference;
  }
  throw new PortsideError(
    `${first.name} is on the host's network, so that would capture all of the host's traffic`,
    'Name its ports.',
  );
}

/**
 * Captures until the context is aborted. The output gets an empty batch as soon as a tcpdump runs.
 */
export async function capture(
  context: Context,
  target: string,
  ports: string[],
  output: CaptureOutput,
): Promise<CaptureTally> {
  const filter = filterFor(ports, 'onTraffic' in output);
  const reference = await findTarget(context, target, ports.length > 0);
  const connections = new Reassembler(
    (address, time) => work.peers.nameOf(address, time),
    (from, to) => work.ownCalls.includes(from, to),
  );
  const write = (records: Buffer[]): Promise<void> =>
    'pcap' in output
      ? output.pcap(records)
      : output.onTraffic(
          records
            .flatMap((record) => readPacket(record) ?? [])
            .flatMap((packet) => connections.onPacket(packet)),
        );
  const work: Capture = new Capture(context, reference, filter, write);
  await keepingAlive(work.run());
  if ('onTraffic' in output) await output.onTraffic(connections.finish(Date.now()));
  return work.tally;
}

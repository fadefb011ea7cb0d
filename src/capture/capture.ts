import { setTimeout as sleep } from 'node:timers/promises';
import { EngineError } from '../docker/client';
import { inspectContainer } from '../docker/containers';
import type { Context } from '../docker/context';
import { watchEngine } from '../docker/events';
import { PortsideError } from '../model/errors';
import { isRunning, namespaceOf, type ContainerDetails } from '../model/inventory';
import { detailsOf } from '../model/snapshot';
import { readDetails, readFirstRunning, readListing } from '../reconcile/observe/listing';
import { keepingAlive } from '../util/keep-alive';
import { Reassembler } from './connections';
import { allOf, filterFor } from './filter';
import { OwnCalls } from './own-calls';
import { readPacket } from './packets';
import { Peers } from './peers';
import { findTarget, sourcesOf, type Source } from './sources';
import { isTransient, tap } from './tap';
import type { TrafficEvent } from './traffic-event';

/** Where a capture goes: as a pcap stream, or as what each side said. */
export type CaptureOutput =
  | { pcap: (bytes: Buffer[]) => Promise<void> }
  | { onTraffic: (events: TrafficEvent[]) => Promise<void> };

export interface CaptureTally {
  packets: number;
  dropped: number;
  /** How often a tcpdump was cut off. Packets that passed meanwhile are in neither `packets` nor `dropped`. */
  interruptions: number;
  /** How many containers started during the capture. Each ran for a moment before its tcpdump did. */
  lateStarts: number;
}

interface Tap {
  label: string;
  stop: AbortController;
  isReady: boolean;
}

/** Keeps a tcpdump in each running replica and stand-in of a target, through restarts and re-creations. */
class Capture {
  readonly tally: CaptureTally = { packets: 0, dropped: 0, interruptions: 0, lateStarts: 0 };
  readonly peers = new Peers();
  readonly ownCalls = new OwnCalls();
  /** The taps, by container id and start time, since each start has a new network namespace. */
  private readonly taps = new Map<string, Tap>();
  /** The keys of all taps so far. Undefined until `look` has first listed the containers. */
  private known?: Set<string>;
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

  /** Ends the capture with this error, unless it is transient. */
  private fail(error: unknown): void {
    if (!isTransient(error) && !this.signal.aborted) this.failure.abort(error);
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
    const sources = sourcesOf(listing, this.reference);
    const tapped = sources.map(({ container }) => container);
    const networks = tapped.flatMap((each) =>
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
      [...tapped, ...near].map(({ id }) => id),
    );
    this.peers.learn(listing, detailsOf(listing, near), sources);
    this.ownCalls.learn(listing.sessions, tapped);

    const wanted = new Map<string, { source: Source; details: ContainerDetails }>(
      sources.flatMap((source) =>
        detailsOf(listing, [source.container])
          .filter(({ pid }) => pid)
          .map((details) => [`${details.id} ${details.startedAt}`, { source, details }] as const),
      ),
    );
    for (const [key, { label, stop }] of this.taps) {
      if (wanted.has(key)) continue;
      this.taps.delete(key);
      stop.abort();
      if (this.tapsOf(label).length > 0) continue;
      progress.note(`No longer capturing ${label}, which has stopped. The capture goes on.`);
    }
    if (this.signal.aborted) return;
    this.known ??= new Set(wanted.keys());
    for (const [key, { source, details }] of wanted) {
      if (!this.known.has(key)) this.tally.lateStarts++;
      this.known.add(key);
      if (!this.taps.has(key)) this.start(key, source, details);
    }
  }

  /** Returns the taps with this label. A stand-in may be several sidecars, which messages speak of as one. */
  private tapsOf(label: string): Tap[] {
    return [...this.taps.values()].filter((each) => each.label === label);
  }

  private start(key: string, { label, filter = '' }: Source, details: ContainerDetails): void {
    const { engine, progress } = this.context;
    const { id, startedAt } = details;
    const own: Tap = { label, stop: new AbortController(), isReady: false };
    this.taps.set(key, own);
    const signal = AbortSignal.any([this.signal, own.stop.signal]);
    const work = tap(
      { ...this.context, signal },
      { type: 'container', id },
      {
        filter: allOf([this.filter, filter]),
        onReady: async () => {
          await this.write([]);
          own.isReady = true;
          if (own.stop.signal.aborted || this.tapsOf(label).some(({ isReady }) => !isReady)) return;
          progress.note(`Capturing ${label}. Press Ctrl-C to stop.`);
        },
        onRecords: (records) => {
          this.tally.packets += records.length;
          return this.write(records);
        },
      },
    )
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
          progress.note(
            `The capture of ${label} was cut off, and misses packets until it is back.`,
          );
        }
        await sleep(1000);
        this.taps.delete(key);
        // Ending the watch makes `run` start a new one, which restarts this tap once the engine answers.
        this.watching?.abort();
      })
      .finally(() => this.running.delete(work));
    this.running.add(work);
  }
}

async function checkTarget(
  { engine }: Context,
  target: string,
  hasPorts: boolean,
): Promise<string> {
  const listing = await readListing(engine);
  const match = findTarget(listing, target);
  const hasStandIn = sourcesOf(listing, match.reference).some(({ standsFor }) => standsFor);
  if (hasStandIn) return match.reference;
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
  const reference = await checkTarget(context, target, ports.length > 0);
  const connections = new Reassembler(
    (address, time) => work.peers.nameOf(address, time),
    (packet) => work.ownCalls.includes(packet),
  );
  const write = (records: Buffer[]): Promise<void> =>
    'pcap' in output
      ? output.pcap(records)
      : output.onTraffic(
          records
            .flatMap((record) => readPacket(record) ?? [])
            .flatMap((packet) => connections.onPacket(work.ownCalls.asSent(packet))),
        );
  const work: Capture = new Capture(context, reference, filter, write);
  await keepingAlive(work.run());
  if ('onTraffic' in output) await output.onTraffic(connections.finish(Date.now()));
  return work.tally;
}

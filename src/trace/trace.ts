import { setTimeout as sleep } from 'node:timers/promises';
import { readPacket } from '../capture/packets';
import type { Context } from '../docker/context';
import type { TraceSummary } from '../model/api';
import { PortsideError } from '../model/errors';
import { keepingAlive } from '../util/keep-alive';
import type { EndedCall } from './call';
import { toReports, type Detail, type Report } from './call-info';
import { Directory } from './directory';
import { Pipeline } from './pipeline';
import type { Selection } from './requests';
import { ProjectWatch } from './watch';
import { Wiretap } from './wiretap';

const TICK_MS = 25;
/** How long after the last packets the trace can be sure that no others were right behind them. */
const HANDOVER_MS = 130;
const RESTART_MS = 1000;

export interface TraceRequest extends Selection {
  project: string;
  services: string[];
  detail: Detail;
}

export interface TraceOutput {
  /** Every call from now on will be seen. `summary` sums up the trace so far. */
  onReady(summary: () => TraceSummary): void;
  /** No more packets are read until this resolves, so a slow reader shows as dropped packets. */
  onCalls(reports: Report[]): Promise<void>;
}

/** The engine's time, which may differ from this machine's. It is told from the packets. */
class EngineClock {
  private lastPacket = 0;
  private seenAt = performance.now();

  see(time: number): void {
    this.lastPacket = Math.max(this.lastPacket, time);
    this.seenAt = performance.now();
  }

  /** The time until which all packets have been read. */
  get now(): number {
    return this.lastPacket + Math.max(0, performance.now() - this.seenAt - HANDOVER_MS);
  }
}

class Tracer {
  private readonly failure = new AbortController();
  private readonly context: Context;
  private readonly directory: Directory;
  private readonly pipeline: Pipeline;
  private readonly watch: ProjectWatch;
  private readonly wiretap: Wiretap;
  private readonly clock = new EngineClock();
  private state: 'starting' | 'tracing' | 'cut off' = 'starting';
  /** The latest step of the work. Steps take turns, so that the calls leave in order. */
  private work = Promise.resolve();

  constructor(
    context: Context,
    private readonly request: TraceRequest,
    private readonly output: TraceOutput,
  ) {
    const { project, detail } = request;
    const onFailure = (error: unknown): void => this.failure.abort(error);
    const keeps = { parameters: detail.full, bodies: detail.full || detail.har };
    this.context = { ...context, signal: AbortSignal.any([context.signal, this.failure.signal]) };
    this.directory = new Directory(project);
    this.pipeline = new Pipeline({ ...request, keeps }, (...ends) =>
      this.directory.classify(...ends),
    );
    this.watch = new ProjectWatch(this.context, project, this.directory, {
      onLook: () => this.cover(),
      onFailure,
    });
    this.wiretap = new Wiretap(this.context, {
      onReady: () => this.onReady(),
      onRecords: (records) => this.inTurn(() => this.read(records)),
      onCutOff: () => this.onCutOff(),
      onFailure,
    });
  }

  private inTurn(step: () => Promise<void> | void): Promise<void> {
    this.work = this.work.then(step).catch((error: unknown) => this.failure.abort(error));
    return this.work;
  }

  private cover(): void {
    const { filters } = this.directory;
    if (filters.length === 0 && this.state === 'starting') {
      const fault = `${this.request.project} has no bridge network, so its calls cannot be traced`;
      throw new PortsideError(fault, 'See one service with `portside capture`.');
    }
    this.wiretap.cover(filters);
  }

  private onReady(): void {
    if (this.state === 'starting') {
      void this.inTurn(() => this.output.onReady(() => this.summary()));
    }
    if (this.state === 'cut off') this.context.progress.note('The trace is back.');
    this.state = 'tracing';
  }

  private onCutOff(): void {
    if (this.state === 'tracing') {
      this.context.progress.note('The trace was cut off, and misses calls until it is back.');
      this.state = 'cut off';
    }
    setTimeout(() => void this.watch.look(), RESTART_MS).unref();
  }

  private async show(calls: EndedCall[]): Promise<void> {
    for (const call of calls) call.faults = this.directory.faults.hitting(call);
    if (calls.length > 0) await this.output.onCalls(await toReports(calls, this.request.detail));
  }

  private async read(records: Buffer[]): Promise<void> {
    const packets = records.flatMap((record) => readPacket(record) ?? []);
    const last = packets.at(-1);
    if (!last) return;
    await this.watch.meet(packets);
    for (const packet of packets) this.pipeline.read(packet);
    this.clock.see(last.time);
    await this.show(this.pipeline.take(this.clock.now));
    // More packets may have come while the output was slow, so that time was no silence.
    this.clock.see(last.time);
  }

  private async tick(): Promise<void> {
    while (!this.context.signal.aborted) {
      await sleep(TICK_MS);
      await this.inTurn(() => this.show(this.pipeline.take(this.clock.now)));
    }
  }

  private summary(): TraceSummary {
    const { flows, requests, tally } = this.pipeline;
    const losses = {
      ...flows.counts,
      ...this.wiretap.counts,
      healthChecks: this.watch.healthChecks,
      droppedCalls: requests.dropped,
    };
    const { droppedPackets, missingBytes, givenUp, droppedCalls, interruptions } = losses;
    const isWhole = droppedPackets + missingBytes + givenUp + droppedCalls + interruptions === 0;
    return { links: tally.list(), notes: tally.notes(losses), isWhole };
  }

  async run(): Promise<TraceSummary> {
    await Promise.all([this.watch.run(), this.tick()]);
    await this.wiretap.done;
    await this.inTurn(() => this.show(this.pipeline.finish(this.clock.now)));
    this.failure.signal.throwIfAborted();
    return this.summary();
  }
}

/** Traces a project until the context is aborted. */
export function trace(
  context: Context,
  request: TraceRequest,
  output: TraceOutput,
): Promise<TraceSummary> {
  return keepingAlive(new Tracer(context, request, output).run());
}

import { MAX_CONNECTIONS } from '../capture/connections';
import type { End } from '../capture/packets';
import type { TrafficEvent } from '../capture/traffic-event';
import type { Way } from './call';
import type { CallLog } from './call-log';
import { Flow, type Side } from './flow';
import type { Keeps } from './protocols/protocol';

/** The memory limit for all decoders together. Past it, the connection that holds the most is given up. */
export const MAX_HELD_BYTES = 48 << 20;
/** Linux, macOS and Windows all give their clients ports from here on. */
const FIRST_CLIENT_PORT = 32_768;

/** Says who calls whom, or why a connection is not traced. */
export type Classify = (client: End, server: End, time: number) => Way | 'own' | 'other';

interface Entry {
  flow: Flow | undefined;
  closes: number;
  heldBytes: number;
}

function endOf(text: string): End {
  const colon = text.lastIndexOf(':');
  return { address: text.slice(0, colon), port: Number(text.slice(colon + 1)) };
}

/** Keeps a Flow for each connection, in bounded memory. The events must name each end by its address. */
export class Flows {
  readonly counts = { ownConnections: 0, missingBytes: 0, givenUp: 0 };
  heldBytes = 0;
  /** The entries by connection, with the least recently used first. */
  private readonly entries = new Map<string, Entry>();
  /** The flows in which a silence would end something. */
  private readonly awake = new Set<Flow>();

  constructor(
    private readonly log: CallLog,
    private readonly keeps: Keeps,
    private readonly classify: Classify,
  ) {}

  /** Returns the ends that may be the client, the likelier first. */
  private static clientsOf({ from, to, event }: TrafficEvent): string[] {
    if (event === 'opens') return [from];
    const [high = from, low = to] = [from, to].sort((a, b) => endOf(b).port - endOf(a).port);
    const isClear = endOf(high).port >= FIRST_CLIENT_PORT && endOf(low).port < FIRST_CLIENT_PORT;
    return isClear ? [high] : [high, low];
  }

  private flowFor(event: TrafficEvent): Flow | undefined {
    const { from, to, time } = event;
    const readings = Flows.clientsOf(event).map((client) => ({
      client,
      way: this.classify(endOf(client), endOf(client === from ? to : from), time),
    }));
    const [first, ...others] = readings.filter(
      (each): each is Side => typeof each.way !== 'string',
    );
    if (readings[0]?.way === 'own') this.counts.ownConnections++;
    return first && new Flow(this.log, this.keeps, [first, ...others]);
  }

  private pass(flow: Flow, { from, data, event, lost, time }: TrafficEvent): void {
    if (data) {
      flow.read(from, data, time);
    } else if (lost) {
      this.counts.missingBytes += lost;
      flow.giveUp(time);
    } else if (event === 'opens') {
      flow.open(time);
    } else if (event === 'accepts') {
      flow.accept();
    } else if (event === 'closes') {
      flow.close(from, time);
    } else {
      flow.reset(time);
    }
    this.awake.add(flow);
  }

  private weigh(entry: Entry): void {
    const size = entry.flow?.heldBytes ?? 0;
    this.heldBytes += size - entry.heldBytes;
    entry.heldBytes = size;
  }

  private forget(entry: Entry, cause: 'closed' | 'stopped', time: number): void {
    const { flow } = entry;
    flow?.finish(cause, time, 'the connection ended with no answer');
    if (flow) this.awake.delete(flow);
    entry.flow = undefined;
    this.weigh(entry);
  }

  private keepToLimits(time: number): void {
    if (this.entries.size > MAX_CONNECTIONS) {
      const [[connection, quietest] = []] = this.entries;
      if (connection !== undefined && quietest) {
        this.entries.delete(connection);
        this.forget(quietest, 'stopped', time);
      }
    }
    if (this.heldBytes <= MAX_HELD_BYTES) return;
    const largest = [...this.entries.values()].reduce((a, b) =>
      b.heldBytes > a.heldBytes ? b : a,
    );
    largest.flow?.giveUp(time);
    this.counts.givenUp++;
    this.weigh(largest);
  }

  read(event: TrafficEvent): void {
    const { connection, time } = event;
    const entry = this.entries.get(connection) ?? {
      flow: this.flowFor(event),
      closes: 0,
      heldBytes: 0,
    };
    this.entries.delete(connection);
    if (entry.flow) this.pass(entry.flow, event);
    if (event.event === 'closes') entry.closes++;
    const hasEnded = entry.closes === 2 || event.event === 'resets' || event.event === 'refuses';
    if (hasEnded) return this.forget(entry, 'closed', time);
    this.entries.set(connection, entry);
    this.weigh(entry);
    this.keepToLimits(time);
  }

  /** Says that nothing else has passed until `now`. */
  wait(now: number): void {
    for (const flow of this.awake) if (!flow.wait(now)) this.awake.delete(flow);
  }

  finish(time: number): void {
    for (const entry of this.entries.values()) this.forget(entry, 'stopped', time);
    this.entries.clear();
  }
}

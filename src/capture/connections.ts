import { formatPort } from '../model/ports';
import { formatCount } from '../util/text';
import { FLAG, type End, type Packet } from './packets';
import type { TrafficEvent } from './traffic-event';

/** Past these limits, a connection that has ended or else the quietest is forgotten, or a missing segment is given up. */
export const MAX_CONNECTIONS = 10_000;
export const MAX_WAITING_BYTES = 16 << 20;
const MAX_EARLY_SEGMENTS = 256;

interface Direction {
  from: string;
  to: string;
  /** `first`, `next` and `last` are the sequence numbers of the SYN, of the next byte to report, and of the FIN. */
  first?: number;
  next?: number;
  last?: number;
  hasEnded?: boolean;
  /** Segments that came before their turn, in order. */
  early: Pick<Packet, 'sequence' | 'data'>[];
}

interface Connection {
  key: string;
  number: string;
  opener: string;
  isOwn: boolean;
  directions: [Direction, Direction];
}

type Emit = (
  direction: Direction,
  what: Pick<TrafficEvent, 'data' | 'event' | 'isWhole' | 'lost'>,
) => void;

function emitterFor({ number, isOwn }: Connection, time: number, events: TrafficEvent[]): Emit {
  return ({ from, to }, what) =>
    events.push({ time, connection: number, from, to, isOwn, ...what });
}

/** Returns the signed distance between two sequence numbers, which wrap around at 32 bits. */
function distance(from: number, to: number): number {
  return (to - from) | 0;
}

function keyOf({ address, port }: End): string {
  return `${address} ${port}`;
}

/** Reassembles packets into each side's byte stream, without duplicates and in bounded memory. */
export class Reassembler {
  heldBytes = 0;
  private readonly known = new Map<string, Connection>();
  /** The keys of the connections that have ended. They are remembered so that a repeated packet opens no new one. */
  private readonly ended = new Set<string>();
  private total = 0;

  constructor(
    private readonly nameOf: (address: string, time: number) => string,
    private readonly isOwnCall: (first: Packet) => boolean = () => false,
    private readonly reportsAccepts: boolean = false,
  ) {}

  get size(): number {
    return this.known.size;
  }

  onPacket(packet: Packet): TrafficEvent[] {
    const { time, from, flags, data, missing } = packet;
    const events: TrafficEvent[] = [];
    const connection = this.connectionOf(packet, events);
    if (!connection) return events;
    const { opener, directions } = connection;
    const [own, other] = keyOf(from) === opener ? directions : [directions[1], directions[0]];
    const emit = emitterFor(connection, time, events);
    if (packet.protocol === 'udp') {
      emit(own, { data, isWhole: true });
      if (missing > 0) emit(own, { event: `${formatCount(missing, 'byte')} more in fragments` });
    } else if (flags & FLAG.reset) {
      if (!(own.hasEnded && other.hasEnded)) {
        emit(own, { event: own.next === undefined ? 'refuses' : 'resets' });
      }
      own.hasEnded = other.hasEnded = true;
    } else {
      if (flags & FLAG.ack) this.advance(other, emit, packet.acknowledged);
      this.receive(own, packet, emit);
    }
    if (own.hasEnded && other.hasEnded) this.ended.add(connection.key);
    return events;
  }

  /**
   * Finds or adds a packet's connection. If that evicts another, its remaining data goes to
   * `events`.
   */
  private connectionOf(packet: Packet, events: TrafficEvent[]): Connection | undefined {
    const { time, protocol, from, to, flags, sequence, data } = packet;
    const sender = keyOf(from);
    const receiver = keyOf(to);
    const key =
      sender < receiver ? `${protocol} ${sender} ${receiver}` : `${protocol} ${receiver} ${sender}`;
    let connection = this.known.get(key);
    const opens = (flags & (FLAG.syn | FLAG.ack)) === FLAG.syn;
    if (connection && opens && connection.directions[0].first !== sequence) {
      events.push(...this.forget(key, time));
      connection = undefined;
    }
    if (!connection) {
      if (protocol === 'tcp' && !opens && data.length === 0) return undefined;
      const [near = '', far = ''] = [from, to].map(
        ({ address, port }) => `${this.nameOf(address, time)}:${formatPort(port, protocol)}`,
      );
      connection = {
        key,
        number: String(++this.total),
        opener: sender,
        isOwn: this.isOwnCall(packet),
        directions: [
          { from: near, to: far, early: [] },
          { from: far, to: near, early: [] },
        ],
      };
    }
    this.known.delete(key);
    this.known.set(key, connection);
    if (this.known.size > MAX_CONNECTIONS) {
      const [oldest = ''] = this.ended.size > 0 ? this.ended : this.known.keys();
      events.push(...this.forget(oldest, time));
    }
    return connection;
  }

  private forget(key: string, time: number): TrafficEvent[] {
    const connection = this.known.get(key);
    if (!connection) return [];
    const events: TrafficEvent[] = [];
    for (const direction of connection.directions) {
      while (direction.early.length > 0) {
        this.giveUpGap(direction, emitterFor(connection, time, events));
      }
    }
    this.known.delete(key);
    this.ended.delete(key);
    return events;
  }

  private receive(own: Direction, packet: Packet, emit: Emit): void {
    const { flags, data } = packet;
    const sequence = packet.sequence + (flags & FLAG.syn ? 1 : 0);
    if (flags & FLAG.syn && own.first === undefined) {
      own.first = packet.sequence;
      if (!(flags & FLAG.ack)) emit(own, { event: 'opens' });
      else if (this.reportsAccepts) emit(own, { event: 'accepts' });
    }
    own.next ??= sequence;
    if (flags & FLAG.fin) own.last = sequence + data.length;
    // No receiver takes bytes after a FIN.
    const isPastEnd = own.last !== undefined && distance(own.last, sequence) >= 0;
    if (data.length > 0 && !own.hasEnded && !isPastEnd) {
      // Copying frees the large buffer that the segment is a slice of.
      const segment = {
        sequence,
        data: distance(own.next, sequence) > 0 ? Buffer.copyBytesFrom(data) : data,
      };
      const after = own.early.findLastIndex((each) => distance(each.sequence, sequence) >= 0);
      own.early.splice(after + 1, 0, segment);
      this.heldBytes += data.length;
    }
    this.advance(own, emit);
    while (
      own.early.length > 0 &&
      (own.early.length > MAX_EARLY_SEGMENTS || this.heldBytes > MAX_WAITING_BYTES)
    ) {
      this.giveUpGap(own, emit);
    }
  }

  /** Stops waiting for the bytes before the first early segment. That segment always leaves `early`. */
  private giveUpGap(own: Direction, emit: Emit): void {
    const [segment] = own.early;
    this.advance(own, emit, segment?.sequence);
    if (!segment || own.early[0] !== segment) return;
    // The segment lies beyond a FIN that arrived later, so it is dropped.
    own.early.shift();
    this.heldBytes -= segment.data.length;
  }

  /** Reports the data that still waits behind a gap. Call it when no more packets will come. */
  finish(time: number): TrafficEvent[] {
    return [...this.known.keys()].flatMap((key) => this.forget(key, time));
  }

  /** Reports all data that is now in order. Anything missing before `received` will never come. */
  private advance(own: Direction, emit: Emit, received?: number): void {
    while (own.next !== undefined) {
      const [segment] = own.early;
      if (segment && distance(own.next, segment.sequence) <= 0) {
        const fresh = segment.data.subarray(distance(segment.sequence, own.next));
        own.early.shift();
        this.heldBytes -= segment.data.length;
        own.next = (own.next + fresh.length) >>> 0;
        if (fresh.length > 0) emit(own, { data: fresh });
        continue;
      }
      const from = own.next;
      const until = (to: number | undefined): number =>
        to === undefined ? Infinity : distance(from, to);
      const lost =
        received === undefined
          ? 0
          : Math.min(until(received), until(segment?.sequence), until(own.last));
      // A gap of one at the end may be just the FIN.
      if (lost <= (segment ? 0 : 1)) break;
      own.next = (from + lost) >>> 0;
      emit(own, { event: `${formatCount(lost, 'byte')} not captured`, lost });
    }
    if (own.hasEnded || own.last === undefined || distance(own.next ?? 0, own.last) > 0) return;
    own.hasEnded = true;
    emit(own, { event: 'closes' });
  }
}

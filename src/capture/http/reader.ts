import { MOST_CONNECTIONS } from '../connections';
import type { TrafficEvent } from '../traffic-event';
import { ConnectionReader } from './connection-reader';
import type { Part } from './parts';

/** Of all open exchanges, and all heads and frames that are not whole yet. */
export const MAX_HELD_BYTES = 64 << 20;

/** Finds the HTTP in a capture, in bounded memory. Every byte ends up in some part. */
export class HttpReader {
  /** By connection, with the one that has been quiet for longest first. */
  private readonly readers = new Map<string, ConnectionReader>();
  private heldBytes = 0;

  read(event: TrafficEvent): Part[] {
    if (event.isWhole) return [{ type: 'other', event, reason: 'udp' }];
    const { readers } = this;
    const reader = readers.get(event.connection) ?? new ConnectionReader();
    const parts = this.counting(reader, () => reader.read(event));
    readers.delete(event.connection);
    if (!reader.hasEnded) readers.set(event.connection, reader);
    const evicted = readers.size > MOST_CONNECTIONS ? this.forgetQuietest() : [];
    const shed = this.heldBytes > MAX_HELD_BYTES ? this.abandonLargest() : [];
    return evicted.length + shed.length > 0 ? [...evicted, ...parts, ...shed] : parts;
  }

  /** Keeps `heldBytes` right through a change to one reader. */
  private counting(reader: ConnectionReader, change: () => Part[]): Part[] {
    const before = reader.heldBytes;
    const parts = change();
    this.heldBytes += reader.heldBytes - before;
    return parts;
  }

  private forgetQuietest(): Part[] {
    const [[connection, reader] = []] = this.readers;
    if (connection === undefined || !reader) return [];
    this.readers.delete(connection);
    return this.counting(reader, () => reader.abandon());
  }

  private abandonLargest(): Part[] {
    const largest = [...this.readers.values()].reduce((a, b) =>
      b.heldBytes > a.heldBytes ? b : a,
    );
    return this.counting(largest, () => largest.abandon());
  }

  /** Call it when no more traffic will come. */
  finish(): Part[] {
    return [...this.readers.values()].flatMap((reader) => reader.giveUp('malformed'));
  }
}

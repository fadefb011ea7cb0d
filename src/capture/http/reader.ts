import { MAX_CONNECTIONS } from '../connections';
import type { TrafficEvent } from '../traffic-event';
import { ConnectionReader } from './connection-reader';
import type { Part } from './parts';

/** The memory limit for all open exchanges and all incomplete heads and frames together. */
export const MAX_HELD_BYTES = 64 << 20;

/** Finds the HTTP in a capture, in bounded memory. Every byte ends up in some part. */
export class HttpReader {
  /** The readers by connection, with the least recently used first. */
  private readonly readers = new Map<string, ConnectionReader>();
  private heldBytes = 0;

  read(event: TrafficEvent): Part[] {
    if (event.isWhole) return [{ type: 'other', event, reason: 'udp' }];
    const { readers } = this;
    const reader = readers.get(event.connection) ?? new ConnectionReader();
    const parts = this.counting(reader, () => reader.read(event));
    readers.delete(event.connection);
    if (!reader.hasEnded) readers.set(event.connection, reader);
    const evicted = readers.size > MAX_CONNECTIONS ? this.forgetQuietest() : [];
    const shed = this.heldBytes > MAX_HELD_BYTES ? this.abandonLargest() : [];
    return evicted.length + shed.length > 0 ? [...evicted, ...parts, ...shed] : parts;
  }

  /** Runs `change`, and updates `heldBytes` by how much the reader has grown or shrunk. */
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

  /** Returns the parts for all that is unfinished. Call this when no more traffic will come. */
  finish(): Part[] {
    return [...this.readers.values()].flatMap((reader) => reader.giveUp('malformed'));
  }
}

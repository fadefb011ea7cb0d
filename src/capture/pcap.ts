import { PortsideError } from '../model/errors';

const FILE_HEADER = 24;
export const RECORD_HEADER = 16;
const MAGIC = 0xa1b2c3d4;
/** tcpdump's own limit on the size of a packet. */
const MAX_PACKET_BYTES = 262_144;
const LINUX_SLL = 113;

/** Returns the header of a pcap file. All our tcpdumps write the same one, so their records can share a file. */
export function fileHeader(): Buffer {
  const header = Buffer.alloc(FILE_HEADER);
  [MAGIC, 0x0004_0002, 0, 0, MAX_PACKET_BYTES, LINUX_SLL].forEach((word, index) =>
    header.writeUInt32LE(word, 4 * index),
  );
  return header;
}

/** When a record's packet passed, in ms since 1970 by the engine's clock. */
export function timeOf(record: Buffer): number {
  return record.readUInt32LE(0) * 1000 + record.readUInt32LE(4) / 1000;
}

function damaged(): PortsideError {
  return new PortsideError('tcpdump wrote something other than a little-endian pcap stream');
}

/** Splits a pcap stream into whole records, each with its header. A record that is cut short is left out. */
export class RecordReader {
  private pending: Buffer[] = [];
  private size = 0;
  private needed = FILE_HEADER;
  private isPastHeader = false;

  read(chunk: Buffer): Buffer[] {
    this.pending.push(chunk);
    this.size += chunk.length;
    if (this.size < this.needed) return [];
    let rest = this.pending.length > 1 ? Buffer.concat(this.pending) : chunk;
    if (!this.isPastHeader) {
      if (rest.readUInt32LE(0) !== MAGIC || rest.readUInt32LE(20) !== LINUX_SLL) throw damaged();
      rest = rest.subarray(FILE_HEADER);
      this.isPastHeader = true;
    }
    const records: Buffer[] = [];
    for (;;) {
      this.needed = RECORD_HEADER + (rest.length < RECORD_HEADER ? 0 : rest.readUInt32LE(8));
      if (this.needed > RECORD_HEADER + MAX_PACKET_BYTES) throw damaged();
      if (rest.length < this.needed) break;
      records.push(rest.subarray(0, this.needed));
      rest = rest.subarray(this.needed);
    }
    this.pending = rest.length > 0 ? [rest] : [];
    this.size = rest.length;
    return records;
  }
}

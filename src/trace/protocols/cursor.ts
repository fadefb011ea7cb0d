import { check } from './protocol';

/** Reads the fields of one message in order. Reading past the end makes the message unreadable. */
export class Cursor {
  constructor(
    private readonly bytes: Buffer,
    private at: number = 0,
  ) {}

  get left(): number {
    return this.bytes.length - this.at;
  }

  take(size: number): Buffer {
    check(size >= 0 && size <= this.left);
    return this.bytes.subarray(this.at, (this.at += size));
  }

  rest(): Buffer {
    return this.take(this.left);
  }

  bigEndian(size: number): number {
    check(size <= this.left);
    return this.bytes.readUIntBE((this.at += size) - size, size);
  }

  littleEndian(size: number): number {
    check(size <= this.left);
    return this.bytes.readUIntLE((this.at += size) - size, size);
  }

  /** Reads text that ends with a zero byte. If the message `isCut`, its end will do. */
  string(isCut: boolean = false): string {
    const end = this.bytes.indexOf(0, this.at);
    check(end >= 0 || isCut);
    if (end < 0) return `${this.rest().toString()}…`;
    const text = this.bytes.toString('utf8', this.at, end);
    this.at = end + 1;
    return text;
  }
}

import hpack from 'hpack.js';
import { MAX_HEAD_BYTES, UnreadableError } from '../parts';

const FIRST_TABLE_BYTES = 4096;
/** The largest table of headers that browsers allow. Servers allow less. */
const MAX_TABLE_BYTES = 65_536;

/** The name of a header that was sent before the capture began, and is now only referred to by its number. */
export const UNKNOWN_HEADER = '?';
/**
 * A block that fills a table with unknown headers. Headers are numbered from the newest, so those that come later
 * get their right numbers. No real header is smaller, so the table keeps all that the sender's keeps.
 */
const UNKNOWN_ENTRIES = Buffer.from(`\x40\x01${UNKNOWN_HEADER}\x00`.repeat(512), 'latin1');

/**
 * hpack.js builds a string one character at a time, and V8 then keeps about 32 bytes for each. Converting
 * the string to a number makes V8 flatten it in place, which also shrinks the library's own table.
 */
function flattened(text: string): string {
  Number(text);
  return text;
}

/** Decodes the header blocks of one direction (RFC 7541). Each may refer to the ones before it. */
export class HeaderDecoder {
  private readonly decompressor = hpack.decompressor.create({
    table: { maxSize: MAX_TABLE_BYTES },
  });

  /** With `isJoined`, the earlier blocks of the connection were not seen. */
  constructor(isJoined: boolean) {
    if (isJoined) this.decode(UNKNOWN_ENTRIES);
    else this.decompressor.updateTableSize(FIRST_TABLE_BYTES);
    this.decompressor.on('error', () => {
      throw new UnreadableError('malformed');
    });
  }

  /** Returns the block's headers as a flat list: name, value, name, value. */
  decode(block: Buffer): string[] {
    const { decompressor } = this;
    if (block.length > 0) decompressor.write(block);
    decompressor.execute();
    const headers: string[] = [];
    let size = 0;
    for (let field = decompressor.read(); field; field = decompressor.read()) {
      // One byte of a block can stand for a long header.
      size += field.name.length + field.value.length + ': \r\n'.length;
      if (size > MAX_HEAD_BYTES) throw new UnreadableError('limit');
      headers.push(flattened(field.name), flattened(field.value));
    }
    return headers;
  }
}

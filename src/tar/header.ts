// The tar libraries on npm round-trip badly: they lose mode 000, large ids, binary extended
// attributes or names that are not UTF-8. So text here is Latin-1, one character for each byte.

export const BLOCK = 512;
export const END_OF_TAR = Buffer.alloc(2 * BLOCK);

const MAGIC = Buffer.from('ustar\x0000');
const SPACE = 0x20;

export const TYPE = { file: '0', hardLink: '1', symlink: '2', folder: '5' } as const;

export interface TarHeader {
  name: string;
  type: string;
  linkName: string;
  mode: number;
  uid: number;
  gid: number;
  size: number;
  mtime: number;
  device: [major: number, minor: number];
  /** Pax records with no field above, such as extended attributes and exact times. */
  extra: Record<string, string>;
}

export function toTarText(text: string): string {
  return Buffer.from(text).toString('latin1');
}

export function fromTarText(text: string): string {
  return Buffer.from(text, 'latin1').toString();
}

export function paddingFor(size: number): number {
  return (BLOCK - (size % BLOCK)) % BLOCK;
}

export function newHeader(name: string, fields: Partial<TarHeader>): TarHeader {
  const mtime = Math.floor(Date.now() / 1000);
  const plain = { type: TYPE.file, linkName: '', mode: 0o644, uid: 0, gid: 0, size: 0, mtime };
  return { name, ...plain, device: [0, 0], extra: {}, ...fields };
}

function checksum(block: Buffer): number {
  let sum = 8 * SPACE;
  for (let at = 0; at < BLOCK; at++) if (at < 148 || at >= 156) sum += block[at] ?? 0;
  return sum;
}

/** Writes a numeric field in octal if the value fits, and otherwise in GNU's base 256. */
function writeNumber(block: Buffer, value: number, at: number, width: number): void {
  if (value >= 0 && value < 8 ** (width - 1)) {
    block.write(value.toString(8).padStart(width - 1, '0'), at, 'latin1');
    return;
  }
  block.fill(value < 0 ? 0xff : 0, at, at + width);
  block.writeBigInt64BE(BigInt(value), at + width - 8);
  block[at] = value < 0 ? 0xff : 0x80;
}

export function readNumber(block: Buffer, at: number, width: number): number {
  const first = block[at] ?? 0;
  if (first >= 0x80) {
    const low = block.readBigInt64BE(at + width - 8);
    return Number(first === 0xff ? low : BigInt.asUintN(56, low));
  }
  return parseInt(block.toString('latin1', at, at + width), 8) || 0;
}

function readText(block: Buffer, at: number, width: number): string {
  let end = at;
  while (end < at + width && block[end]) end++;
  return block.toString('latin1', at, end);
}

function encodeBlock(header: TarHeader): Buffer {
  const block = Buffer.allocUnsafe(BLOCK).fill(0);
  block.write(header.name, 0, 100, 'latin1');
  writeNumber(block, header.mode, 100, 8);
  writeNumber(block, header.uid, 108, 8);
  writeNumber(block, header.gid, 116, 8);
  writeNumber(block, header.size, 124, 12);
  writeNumber(block, header.mtime, 136, 12);
  block[156] = header.type.charCodeAt(0);
  if (header.linkName) block.write(header.linkName, 157, 100, 'latin1');
  block.set(MAGIC, 257);
  writeNumber(block, header.device[0], 329, 8);
  writeNumber(block, header.device[1], 337, 8);
  writeNumber(block, checksum(block), 148, 7);
  block[155] = SPACE;
  return block;
}

function paxRecord([key, value]: [string, string]): string {
  const rest = ` ${key}=${value}\n`;
  // The length counts its own digits.
  const digits = String(rest.length + String(rest.length).length).length;
  return `${rest.length + digits}${rest}`;
}

export function encodeHeader(header: TarHeader): Buffer {
  const records = Object.entries(header.extra);
  if (header.name.length > 100) records.push(['path', header.name]);
  if (header.linkName.length > 100) records.push(['linkpath', header.linkName]);
  if (records.length === 0) return encodeBlock(header);
  const body = Buffer.from(records.map(paxRecord).join(''), 'latin1');
  const pax = encodeBlock(newHeader('PaxHeader', { type: 'x', size: body.length, mtime: 0 }));
  return Buffer.concat([pax, body, Buffer.alloc(paddingFor(body.length)), encodeBlock(header)]);
}

/** Parses a header block. Returns undefined if its checksum is wrong, as for a block that is not a header. */
export function decodeHeader(block: Buffer): TarHeader | undefined {
  if (readNumber(block, 148, 8) !== checksum(block)) return undefined;
  const prefix = readText(block, 257, 6) === 'ustar' ? readText(block, 345, 155) : '';
  return {
    name: (prefix && `${prefix}/`) + readText(block, 0, 100),
    type: readText(block, 156, 1) || TYPE.file,
    linkName: readText(block, 157, 100),
    mode: readNumber(block, 100, 8) & 0o7777,
    uid: readNumber(block, 108, 8),
    gid: readNumber(block, 116, 8),
    size: readNumber(block, 124, 12),
    mtime: readNumber(block, 136, 12),
    device: [readNumber(block, 329, 8), readNumber(block, 337, 8)],
    extra: {},
  };
}

export function decodePax(body: Buffer): Record<string, string> | undefined {
  const records: Record<string, string> = {};
  for (let text = body.toString('latin1'); text;) {
    const length = parseInt(text, 10);
    const [, key, value = ''] = /^\d+ ([^=]+)=(.*)\n$/s.exec(text.slice(0, length)) ?? [];
    if (!key) return undefined;
    // Sparse format 0.0 repeats the keys `offset` and `numbytes`. Joined, they are the `map` of format 0.1.
    const name = key.replace(/^(GNU\.sparse\.)(offset|numbytes)$/, '$1map');
    records[name] = name !== key && records[name] ? `${records[name]},${value}` : value;
    text = text.slice(length);
  }
  return records;
}

/** One whole entry, for content that is already in memory. */
export function packEntry(
  name: string,
  content: string | Buffer,
  fields: Partial<TarHeader> = {},
): Buffer {
  const body = Buffer.from(content);
  const header = encodeHeader(newHeader(toTarText(name), { ...fields, size: body.length }));
  return Buffer.concat([header, body, Buffer.alloc(paddingFor(body.length))]);
}

export function packFiles(files: Record<string, string>, mode: number): Buffer {
  const entries = Object.entries(files).map(([name, text]) => packEntry(name, text, { mode }));
  return Buffer.concat([...entries, END_OF_TAR]);
}

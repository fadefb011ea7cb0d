import { BLOCK, readNumber } from './header';

// GNU tar stores a sparse file as its pieces, with a map of them: offset, length, offset, length...
// The map is in the header (type S), in pax records (0.0 and 0.1) or ahead of the data (1.0).

export interface Sparse {
  map: number[];
  size: number;
}

type Take = (size: number) => Promise<Buffer>;

const MAX_MAP_NUMBERS = 4_000_000;
const ZEROS = Buffer.alloc(256 * 1024);

function slots(block: Buffer, from: number, count: number): number[] {
  const starts = Array.from({ length: 2 * count }, (_, index) => from + 12 * index);
  return starts.filter((at) => block[at]).map((at) => readNumber(block, at, 12));
}

/** Reads the sparse map of an entry of type S. `take` gives the blocks that follow the header. */
export async function mapInHeader(header: Buffer, take: Take): Promise<Sparse> {
  const sparse = { map: slots(header, 386, 4), size: readNumber(header, 483, 12) };
  for (let goesOn = header[482]; goesOn && sparse.map.length < MAX_MAP_NUMBERS;) {
    const block = await take(BLOCK);
    sparse.map.push(...slots(block, 0, 21));
    goesOn = block[504];
  }
  return sparse;
}

/** Reads a sparse map from pax records, or in format 1.0 from the entry's data, whose blocks `take` gives. */
export async function mapInPax(records: Record<string, string>, take: Take): Promise<Sparse> {
  const size = Number(records['GNU.sparse.realsize'] ?? records['GNU.sparse.size']);
  if (records['GNU.sparse.major'] !== '1') {
    return { size, map: records['GNU.sparse.map']?.split(',').map(Number) ?? [] };
  }
  const numbers: number[] = [];
  const wanted = (): number => Math.min(1 + 2 * (numbers[0] ?? 1), MAX_MAP_NUMBERS);
  for (let rest = ''; numbers.length < wanted() && rest.length < BLOCK;) {
    const lines = (rest + (await take(BLOCK)).toString('latin1')).split('\n');
    rest = lines.pop() ?? '';
    numbers.push(...lines.map(Number));
  }
  return { size, map: numbers.slice(1, wanted()) };
}

/** Whether the pieces are in order, lie within the file, and add up to what is stored. */
export function isSound({ map, size }: Sparse, stored: number): boolean {
  let end = 0;
  let total = 0;
  for (let at = 0; at < map.length; at += 2) {
    const [offset = NaN, length = NaN] = map.slice(at, at + 2);
    if (![offset, length].every(Number.isSafeInteger) || offset < end || length < 0) return false;
    end = offset + length;
    total = total + length;
  }
  return Number.isSafeInteger(size) && end <= size && total === stored;
}

/** The whole file, with zeros in its holes. */
export async function* filledIn(
  { map, size }: Sparse,
  read: (size: number) => AsyncIterable<Buffer>,
): AsyncGenerator<Buffer> {
  for (let at = 0, done = 0; at <= map.length; at += 2) {
    const [offset = size, length = 0] = map.slice(at, at + 2);
    for (; done < offset; done += ZEROS.length) yield ZEROS.subarray(0, offset - done);
    yield* read(length);
    done = offset + length;
  }
}

// The numbers and the parameters of MySQL's binary protocol.
import type { Cursor } from './cursor';
import { check, formatParameter } from './protocol';

const TYPE = { float: 4, double: 5, null: 6, time: 11 } as const;
const INTEGER_BYTES: Record<number, number> = { 1: 1, 2: 2, 3: 4, 8: 8, 9: 4, 13: 2 };
const DATE_TYPES = [7, 10, 12];
const UNSIGNED = 0x8000;

/** Reads an integer whose first byte says how long it is. */
export function lengthEncoded(fields: Cursor): number {
  const first = fields.littleEndian(1);
  if (first < 0xfb) return first;
  check(first !== 0xfb && first !== 0xff);
  if (first === 0xfe) return Number(fields.take(8).readBigUInt64LE());
  return fields.littleEndian(first === 0xfc ? 2 : 3);
}

const twoDigits = (value: number): string => String(value).padStart(2, '0');

/** Formats hours, minutes and seconds, and the microseconds that may follow them. */
function clockOf(bytes: Buffer, days: number = 0): string {
  const [hours = 0, minutes = 0, seconds = 0] = bytes;
  const fraction = bytes.length >= 7 ? `.${String(bytes.readUInt32LE(3)).padStart(6, '0')}` : '';
  return [24 * days + hours, minutes, seconds].map(twoDigits).join(':') + fraction;
}

function readValue(fields: Cursor, flaggedType: number): string {
  const type = flaggedType & 0xff;
  const integerBytes = INTEGER_BYTES[type];
  if (integerBytes) {
    const value = Buffer.concat([fields.take(integerBytes)], 8).readBigUInt64LE();
    return String(flaggedType & UNSIGNED ? value : BigInt.asIntN(8 * integerBytes, value));
  }
  if (type === TYPE.null) return 'NULL';
  if (type === TYPE.float) return String(fields.take(4).readFloatLE());
  if (type === TYPE.double) return String(fields.take(8).readDoubleLE());
  const size = lengthEncoded(fields);
  const bytes = fields.take(Math.min(size, fields.left));
  if (type === TYPE.time && bytes.length >= 8) {
    return (bytes[0] === 1 ? '-' : '') + clockOf(bytes.subarray(5), bytes.readUInt32LE(1));
  }
  if (!DATE_TYPES.includes(type) || bytes.length < 4) return formatParameter(bytes, size);
  const date = [bytes.readUInt16LE(), ...bytes.subarray(2, 4)].map(twoDigits).join('-');
  return bytes.length > 4 ? `${date} ${clockOf(bytes.subarray(4))}` : date;
}

export interface ParameterList {
  count: number;
  /** The types of the last execution, which a client need not send again. */
  types?: number[];
}

/** Reads `list.count` parameters. With `areNamed`, each type is followed by a name, as query attributes are. */
export function readParameters(fields: Cursor, list: ParameterList, areNamed: boolean): string[] {
  const nulls = fields.take(Math.ceil(list.count / 8));
  if (fields.littleEndian(1) === 1) {
    list.types = Array.from({ length: list.count }, () => {
      const type = fields.littleEndian(2);
      if (areNamed) fields.take(lengthEncoded(fields));
      return type;
    });
  }
  check(list.types?.length === list.count);
  return list.types.map((type, at) =>
    nulls.readUInt8(at >> 3) & (1 << (at & 7)) ? 'NULL' : readValue(fields, type),
  );
}

import { quote } from '../util/text';
import { InvalidError } from './errors';

const UNIT_MS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };

/** Returns the ms of a time such as `200ms` or `1.5s`. A number is taken as ms, but text needs its unit. */
export function parseDuration(value: string | number, name?: string): number {
  if (typeof value === 'number' && value >= 0 && Number.isFinite(value)) return value;
  const text = String(value).trim().toLowerCase();
  const [, amount, unit = ''] = /^(\d{1,9}(?:\.\d{1,9})?) ?(ms|[smh])$/.exec(text) ?? [];
  const factor = UNIT_MS[unit];
  if (factor) return Number(amount) * factor;
  const given = quote(String(value));
  throw new InvalidError(
    name ? `${name} needs a time, and ${given} is none` : `${given} is not a time`,
    'Write it with its unit, as in 200ms or 1.5s.',
  );
}

// The values that a fault takes. Each parser returns a value's normal form, so that two spellings compare equal.
import { parseDuration } from '../../model/duration';
import { InvalidError } from '../../model/errors';
import { quote } from '../../util/text';

type Given = string | number;

const MAX_BODY_BYTES = 32 * 1024;
const MAX_FIRST = 1_000_000_000;
const NUMBER = String.raw`(\d{1,12}(?:\.\d{1,9})?|\.\d{1,9})`;

/** A unit's name and its size. A list of units begins with the largest. */
type Unit = [name: string, size: number];

const TIME_UNITS: Unit[] = [
  ['h', 3_600_000],
  ['m', 60_000],
  ['s', 1000],
  ['ms', 1],
];
const RATE_UNITS: Unit[] = [
  ['gbit', 1e9],
  ['mbit', 1e6],
  ['kbit', 1e3],
];

/** Writes an amount in the largest unit that leaves no fraction, or else in the smallest. */
function inUnit(amount: number, units: Unit[]): string {
  const rounded = Number(amount.toFixed(3));
  const whole = units.find(([, size]) => rounded >= size && rounded % size === 0);
  const [name = '', size = 1] = whole ?? units.at(-1) ?? [];
  return `${rounded / size}${name}`;
}

function requireWithin(amount: number, min: number, max: number, units: Unit[]): string {
  if (amount >= min && amount <= max) return inUnit(amount, units);
  throw new InvalidError(
    `${inUnit(amount, units)} is out of range`,
    `It may be from ${inUnit(min, units)} to ${inUnit(max, units)}.`,
  );
}

export function msOf(time: Given = 0): number {
  return parseDuration(time);
}

/** Returns a parser of times between two limits. */
export function timeWithin(min: string, max: string): (value: Given) => string {
  return (value) => requireWithin(msOf(value), msOf(min), msOf(max), TIME_UNITS);
}

export function bitsPerSecondOf(rate: Given): number {
  const text = String(rate).trim();
  const [, amount, prefix = '', unit = ''] =
    new RegExp(`^${NUMBER} ?([kmg])(bit(?:/s)?|B/s)$`, 'i').exec(text) ?? [];
  // `mb/s` and `mbps` mean bits to some people and bytes to others.
  if (!amount || unit === 'b/s') {
    const hint = 'Write it in bits, as in 500kbit or 1mbit, or in bytes, as in 100kB/s.';
    throw new InvalidError(`${quote(text)} is not a rate`, hint);
  }
  const factor = 1000 ** (1 + 'kmg'.indexOf(prefix.toLowerCase()));
  return Number(amount) * factor * (/^bit/i.test(unit) ? 1 : 8);
}

export function parseRate(value: Given): string {
  return requireWithin(bitsPerSecondOf(value), 8e3, 1e9, RATE_UNITS);
}

/** Returns a share as a number from 0 to 100. */
export function percentOf(share: string): number {
  return parseFloat(share);
}

/** The sign is required, since 0.05 could mean 5%. */
export function parseShare(value: Given): string {
  const text = String(value).trim();
  const [, amount] = new RegExp(`^${NUMBER} ?%$`).exec(text) ?? [];
  if (amount) return requireWithin(Number(amount), 0, 100, [['%', 1]]);
  throw new InvalidError(`${quote(text)} is not a share`, 'Write it from 0% to 100%, as in 5%.');
}

export function parsePercent(value: Given): string {
  const text = String(value).trim();
  return parseShare(/\d$/.test(text) ? `${text}%` : text);
}

function wholeNumber(value: Given, min: number, max: number, what: string): string {
  const text = String(value).trim();
  const number = /^\d{1,12}$/.test(text) ? Number(text) : NaN;
  if (number >= min && number <= max) return String(number);
  throw new InvalidError(`${quote(text)} is not ${what}`, `Write a number from ${min} to ${max}.`);
}

export function parseStatus(value: Given): string {
  return wholeNumber(value, 200, 599, 'the status of an HTTP answer');
}

export function parseFirst(value: Given): string {
  return wholeNumber(value, 0, MAX_FIRST, 'a count of requests');
}

export function parseBody(value: Given): string {
  const text = String(value);
  if (new TextEncoder().encode(text).length <= MAX_BODY_BYTES) return text;
  throw new InvalidError(
    `a body may have at most ${MAX_BODY_BYTES} bytes`,
    'For a larger one, redirect the path to a server of your own.',
  );
}

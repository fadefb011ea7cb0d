import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { createFileLogger } from '../../src/cli/logger';
import { toJson } from '../../src/cli/terminal';
import { printable } from '../../src/util/text';
import { folderWith } from '../support/run';

const C1 = Array.from({ length: 33 }, (_, at) => 0x7f + at);
const BIDI = [
  0x61c, 0x200e, 0x200f, 0x202a, 0x202b, 0x202c, 0x202d, 0x202e, 0x2066, 0x2067, 0x2068, 0x2069,
];
const FOREIGN = String.fromCharCode(0x1b, ...C1, ...BIDI, 0x2028, 0x2029);

test('JSON and logs hold no character that steers a terminal, and keep their value', () => {
  const path = join(folderWith(), 'log');
  createFileLogger(path).info(FOREIGN);
  for (const json of [toJson({ msg: FOREIGN }, 2), readFileSync(path, 'utf8')]) {
    expect(json).toMatch(/^[ -~\n]+$/);
    expect(JSON.parse(json).msg).toBe(FOREIGN);
  }
  expect(toJson('voilà')).toBe('"voilà"');
});

test('text for a terminal shows each such character by its number', () => {
  expect(printable(FOREIGN)).toMatch(/^(\\x[\da-f]{2}|\\u[\da-f]{4})+$/);
});

import fc from 'fast-check';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { withPrefix } from '../../src/cli/prefixed-children';
import { runFor } from '../../src/dev/choose';
import { together } from '../../src/dev/together';
import { loadFile } from '../../src/spec/file';
import { folderWith } from '../support/run';

function load(text: string) {
  const cwd = folderWith({ 'portside.yaml': text, '.env': 'LEVEL=a; b' });
  return { cwd, ...loadFile('portside.yaml', { cwd, env: {} }) };
}

test("the file's variables go into a list, and never into a line for the shell", () => {
  const { runs, cwd, warnings, declarations } = load(`dev:
    api: { dir: src, env: { LOG: $LEVEL }, command: 'serve --port $PORT \${LEVEL%;*}' }
    job: { service: api, no_callers: yes, command: [run, $LEVEL, $$] }`);
  expect(runs).toMatchObject([
    {
      service: 'api',
      dir: join(cwd, 'src'),
      env: ['LOG=a; b'],
      command: 'serve --port $PORT ${LEVEL%;*}',
      callers: true,
    },
    { service: 'api', dir: cwd, command: ['run', 'a; b', '$'], callers: false },
  ]);
  expect([warnings, declarations]).toEqual([[], []]);
});

test.for([
  ['dev: { api: { dir: a } }', /1:8: dev.api.command: expected a line/],
  ['dev: { api: { command: [] } }', /dev.api.command/],
  ['dev: { api: { command: a, prots: 80 } }', /unknown key "prots". Did you mean "ports"/],
  ['dev: { api: { command: a, ports: x } }', /dev.api.ports/],
  ['dev: { api: npm run dev }', /expected keys such as command/],
  ['dev: [api]', /a map from names to runs/],
  ['name: shop', /a map from names to sessions/],
] as const)('%s is refused', ([text, message]) => {
  expect(() => load(text)).toThrow(message);
});

test('`run` takes the saved run of that name, or the only one with the callers', () => {
  const { runs } = load(`dev:
    a: { service: api, command: a }
    b: { service: api, no_callers: true, command: b }
    c: { service: web, command: c }
    d: { service: web, command: d }`);
  expect(['api', 'b', 'web', 'cache'].map((name) => runFor(runs, name)?.name)).toEqual([
    'a',
    'b',
    undefined,
    undefined,
  ]);
});

test('runs start together, or not at all', async () => {
  const open = async (fails: boolean, wait: () => Promise<boolean>) => {
    if (fails) throw new Error('no');
    return Number(await wait());
  };
  expect(await together([false, false], open)).toMatchObject([{ value: 1 }, { value: 1 }]);
  expect(await together([false, true], open)).toMatchObject([{ value: 0 }, { status: 'rejected' }]);
});

test('each line gets its prefix, however the bytes arrive', async () => {
  const chunks = fc.array(fc.array(fc.constantFrom(10, 13, 97, 0xc3, 0xa9)));
  const property = fc.asyncProperty(chunks, async (given) => {
    const input = Readable.from(given.map((each) => Buffer.from(each)));
    const lines =
      Buffer.from(given.flat())
        .toString('latin1')
        .match(/[^\n]*\n|[^\n]+/g) ?? [];
    const output = await buffer(withPrefix(input, '> '));
    expect(output.toString('latin1')).toBe(
      lines.map((line) => `> ${line.replace('\n', '')}\n`).join(''),
    );
  });
  await fc.assert(property, { seed: 34, numRuns: 200 });
});

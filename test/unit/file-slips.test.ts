import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { ProblemsError } from '../../src/model/errors';
import { loadFile } from '../../src/spec/file';
import { folderWith, portsideInBackground } from '../support/run';

function problemsOf(text: string) {
  try {
    loadFile('p.yaml', { cwd: folderWith({ 'p.yaml': text }), env: {} });
    return [];
  } catch (error) {
    return (error as ProblemsError).problems;
  }
}

const sessions = (indent: string, keyIndent: string) =>
  ['web', 'db', 'cache']
    .map(
      (name, at) => `${indent}${name}:\n${keyIndent}kind: listen\n${keyIndent}ports: ${at + 1}\n`,
    )
    .join('');
const GOOD = `sessions:\n${sessions('  ', '    ')}`;

test.for([
  ['a Markdown fence', `\`\`\`yaml\n${GOOD}\`\`\`\n`, /^p.yaml:1:1: .*Markdown fence/],
  ['a closing fence', `${GOOD}\`\`\`\n`, /^p.yaml:11:1: .*Markdown fence/],
  ['tabs', `sessions:\n${sessions('\t', '\t\t')}`, /^p.yaml:2:1: .*a tab/],
  ['an open bracket', GOOD.replace('ports: 1', 'ports: [1'), /^p.yaml:5:3: /],
  ['a misspelt top', GOOD.replace('sessions', 'session'), /Did you mean "sessions"/],
  ['a misspelt kind', GOOD.replace('listen', 'litsen'), /Did you mean "listen"/],
  ['no top', sessions('', '  '), /^p.yaml:1:1: .*Sessions go below "sessions"/],
  ['no indent of names', `sessions:\n${sessions('', '  ')}`, /^p.yaml:2:1: .*with an indent/],
  ['no indent of keys', `sessions:\n${sessions('  ', '  ')}`, /Indent the keys/],
] as const)('%s gives one error', ([, text, message]) => {
  expect(problemsOf(text)).toEqual([expect.stringMatching(message)]);
});

test.for([
  ['['.repeat(800_000), /^p.yaml:1:\d{3}: .*nested/],
  ['- '.repeat(400_000), /^p.yaml:1:\d{3}: .*nested/],
  [`sessions:\n${'  a: {}\n'.repeat(2000)}]`, /at most 1000 sessions/],
  [`sessions: { a: { ports: [${'1,'.repeat(2000)}`, /at most 1000 ports/],
  [`x-a: &a 1\nx-b: [${'*a,'.repeat(30_000)}`, /aliases expand too far/],
] as const)('input past a limit is refused where it passes that (%#)', ([text, message]) => {
  expect(problemsOf(text)).toEqual([expect.stringMatching(message)]);
});

const wide = (count: number) =>
  `sessions:\n${Array.from({ length: count }, (_, at) => `  s${at}: { kind: listen, ports: '127.0.${at >> 7}.${(at & 127) + 1}:1-1000:1-1000' }\n`).join('')}`;

test('sessions may share port numbers on other addresses, but not with a wildcard', () => {
  expect(problemsOf(wide(50))).toEqual([]);
  expect(problemsOf(`${wide(50)}  all: { kind: listen, ports: '0.0.0.0:7:7' }`)).toEqual([
    expect.stringContaining('0.0.0.0:7 is used by the session s0 too'),
  ]);
});

test('SIGTERM ends the reading of a large file', async () => {
  const { child } = portsideInBackground('validate --offline -f -');
  child.stdin.write(`${'#'.repeat(500_000)}\n`);
  // The pipe holds less than that, so the command is reading by now.
  await once(child.stdin, 'drain');
  await sleep(50);
  child.kill('SIGTERM');
  expect(await once(child, 'exit')).toEqual([null, 'SIGTERM']);
});

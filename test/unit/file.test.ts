import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import type { ProblemsError } from '../../src/model/errors';
import { loadFile } from '../../src/spec/file';
import { jsonSchema } from '../../src/spec/file-schema';
import { folderWith, ROOT } from '../support/run';

function load(content: string | Buffer, others = {}, environment = {}) {
  const folder = folderWith({ 'portside.yaml': content, ...others });
  try {
    const { declarations } = loadFile('portside.yaml', { cwd: folder, env: environment });
    return Object.fromEntries(declarations.map(({ name, spec }) => [name, spec]));
  } catch (error) {
    return ((error as ProblemsError).problems ?? [(error as Error).message]).map((line) =>
      line.replaceAll(`${folder}/`, ''),
    );
  }
}

const CLEAN = `# café
version: 1
x-web: &web { kind: expose, target: web }
sessions:
  ssh:
    <<: *web
    ports: 22:22
  many: { <<: [*web], ports: [80, "53/udp"], x-note: hi, capture: false }
  api: { kind: alias, target: api, ports: ["80:\${API_PORT:-3000}"] }
`;
const MEANING = {
  ssh: { kind: 'expose', target: 'web', ports: ['22:22'] },
  many: { kind: 'expose', target: 'web', ports: ['80', '53/udp'] },
  api: { kind: 'alias', target: 'api', ports: ['80:3000'], to: 'host' },
};

test.for(
  Object.entries({
    clean: CLEAN,
    'a BOM': `\uFEFF${CLEAN}`,
    'UTF-16': Buffer.from(`\uFEFF${CLEAN}`, 'utf16le'),
    'big-endian UTF-16 with no BOM': Buffer.from(CLEAN, 'utf16le').swap16(),
    CRLF: CLEAN.replaceAll('\n', '\r\n'),
    CR: CLEAN.replaceAll('\n', '\r'),
    'a code page in a comment': Buffer.from(CLEAN, 'latin1'),
    'stray spaces': CLEAN.replaceAll('\n', ' \t\n').replace('"53/udp"', '" 53/udp "'),
    'no-break spaces': CLEAN.replaceAll(': ', ':\u00a0'),
    'letter case': CLEAN.replace('expose', 'Expose').replace('udp', 'UDP'),
    'YAML 1.1, where 22:22 is a number': `%YAML 1.1\n---\n${CLEAN}`,
  }),
)('reads a file with %s', ([, content]) => expect(load(content)).toEqual(MEANING));

test('takes variables from the environment first, then from .env, and paths from beside the file', () => {
  const file = 'sessions: {a: {kind: listen, ports: ["$A", "${B}"], ports_file: more.txt}}';
  expect(load(file, { '.env': 'A=1\r\nB="2"', 'more.txt': '4 # four' }, { A: '3' })).toEqual({
    a: { kind: 'listen', ports: ['3', '2', '4'] },
  });
});

test('reports all errors at once, each with its place', () => {
  const file = `sesions: 1
sessions:
  a:
    kind: expose
    targett: web
    ports: 99999
  b: { kind: forward, ports: 80 }
  c: { kind: listen, ports: 82, ports: 81 }
  d: { kind: listen, ports: "0.0.0.0:81" }
  e: { kind: listen, ports: "\${P:?set P}" }
  f:
    kind: expose
    target: web
    allow:
`;
  expect(load(file)).toEqual([
    'portside.yaml:1:1: unknown key "sesions". Did you mean "sessions"?',
    'portside.yaml:5:5: sessions.a: unknown key "targett". Did you mean "target"?',
    'portside.yaml:6:12: sessions.a.ports: port 99999 is out of range. Ports run from 1 to 65535.',
    'portside.yaml:7:3: sessions.b.to: forward needs a destination',
    'portside.yaml:8:33: duplicate key "ports"',
    'portside.yaml:9:29: sessions.d.ports: 0.0.0.0:81 is used by the session c too',
    'portside.yaml:10:29: sessions.e.ports: the variable P is required: set P',
    'portside.yaml:14:5: sessions.f.allow: a value is missing',
  ]);
});

const bomb = Array.from(
  { length: 12 },
  (_, level) => `x-${level}: &a${level} [${Array(9).fill(level ? `*a${level - 1}` : 'x')}]`,
).join('\n');

test.for([
  ['nothing', '# just a comment', /is empty/],
  ['over 1 MiB', `#${'x'.repeat(1 << 20)}`, /limit of 1 MiB/],
  [
    'over 1000 sessions',
    `sessions: {${Array.from({ length: 1001 }, (_, i) => `s${i}: {}`).join(', ')}}`,
    /at most 1000 sessions/,
  ],
  ['runaway aliases', bomb, /aliases expand/],
  ['an alias within itself', 'sessions: &a {a: *a}', /nested more than 32/],
  ['runaway nesting', '['.repeat(500_000), /nested more than 32/],
  ['a tab', 'sessions:\n  a: {}\n\tb: {}', /:3:\d+: YAML is indented with spaces/],
  ['a Markdown fence', '```yaml\nsessions: {}\n```', /Markdown fence/],
  ['two documents', 'sessions: {}\n---\nsessions: {}', /more than one/],
  ['a later version', 'version: 2\nsessions: {}', /version 1 only/],
  [
    'a code page in a value',
    Buffer.from('sessions: {a: {kind: listen, ports: 1, tls_ca: é.pem}}', 'latin1'),
    /not UTF-8/,
  ],
] as const)('refuses a file with %s', ([, content, message]) =>
  expect(String(load(content))).toMatch(message),
);

test('the shipped JSON Schema is the one that the zod schemas give (npm run schema)', () => {
  expect(JSON.parse(readFileSync(join(ROOT, 'portside.schema.json'), 'utf8'))).toEqual(
    jsonSchema(),
  );
});

test('an x- key under sessions is no session', () => {
  const file =
    'sessions:\n  x-base: &base {kind: listen}\n  x-note: hi\n  a: {<<: *base, ports: 1}';
  expect(load(file)).toEqual({ a: { kind: 'listen', ports: ['1'] } });
});

test.for([
  '|\n      8080:80\n      53/udp\n',
  '|-\n      8080:80 # web, mostly\n\n      # none\n      53/udp,\n',
  '|\n      - 8080:80\n      - 53/udp\n',
  '>\n      8080:80\n      53/udp\n',
  '8080:80 53/udp',
])('reads the ports %j', (ports) => {
  const file = `sessions:\n  a:\n    kind: expose\n    target: web\n    ports: ${ports}`;
  expect(load(file)).toMatchObject({ a: { ports: ['8080:80', '53/udp'] } });
});

test('warns of a variable that is unset in .env', () => {
  const folder = folderWith({
    'a.yaml': 'sessions: {a: {kind: listen, ports: $A}}',
    '.env': 'A=80${B}',
  });
  expect(loadFile('a.yaml', { cwd: folder, env: {} }).warnings).toEqual([
    expect.stringContaining('B is not set'),
  ]);
});

test.for(
  Object.entries({
    'relay: kernel, tls: true': /cannot add TLS/,
    'relay: kernel, to_proto: udp': /cannot cross/,
    'allow: 10.0.0.0/8': /Docker hides the address/,
  }),
)('refuses %s with no engine', ([keys, message]) =>
  expect(String(load(`sessions: {a: {kind: expose, target: web, ports: 80, ${keys}}}`))).toMatch(
    message,
  ),
);

test('a thousand sessions may merge one anchor, and merges that multiply are refused', () => {
  const many = Array.from({ length: 1000 }, (_, at) => `  s${at}: {<<: *base, ports: ${at + 1}}`);
  expect(
    Object.keys(load(`x-base: &base {kind: listen}\nsessions:\n${many.join('\n')}`)),
  ).toHaveLength(1000);
  const merges = Array.from(
    { length: 12 },
    (_, level) =>
      `x-${level}: &a${level} {<<: [${Array(9).fill(level ? `*a${level - 1}` : '{a: b}')}]}`,
  );
  expect(String(load(merges.join('\n')))).toMatch(/aliases expand/);
});

test('a fault in what a session merges is placed at its anchor', () => {
  expect(load('x-base: &base {kind: lisen}\nsessions: {a: {<<: *base, ports: 1}}')).toEqual([
    expect.stringContaining('portside.yaml:1:22: sessions.a.kind'),
  ]);
});

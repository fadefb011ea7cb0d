import type { Command } from 'commander';
import { createPrivateKey } from 'node:crypto';
import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { createProgram } from '../../src/cli/program';
import { splitRunArguments } from '../../src/cli/run-arguments';
import { issueServer } from '../../src/sidecar/certificates';
import { refused } from '../support/engine';
import { folderWith, ok, ROOT, words } from '../support/run';

/** With no engine, a refusal that names another cause came before anything was started. */
const env = { DOCKER_HOST: 'unix:///nowhere' };

test.concurrent.for(
  Object.entries({
    'expose web 80': /cannot reach a Docker engine at unix:\/\/\/nowhere\n.*Start Docker/,
    'expose web 70000': /port 70000 is out of range/,
    'expose web 1-3:1-2': /unequal length/,
    'expose web 1-1001': /at most 1000 ports/,
    'expose web 80 80:81': /port 80 is given twice/,
    'expose web 80 --name a/b': /not a valid name/,
    'expose \x1b[2J 80': /"\\u001b\[2J" is not a container/,
    'alias -_- 80': /unknown option/,
    'alias a..b 80': /not a host name/,
    'redirect api :80': /needs the exact port/,
    'forward 80 --to a;reboot': /not a valid destination/,
    'forward 80 --to a,exec=sh': /not a valid destination/,
    'forward 80 --to a!!b': /not a valid destination/,
    'forward 80 --to 0x7f000001': /not a valid destination/,
    'forward 53/udp --to a --tls': /TLS cannot be used with UDP/,
    'forward 53 --to a --to-proto udp --to-tls': /TLS cannot be used with UDP/,
    'forward 80 --to a --socat-opts su=root': /option "su" is not one of those allowed/,
    'forward 80 --to a --socat-opts backlog=1!!exec:sh': /bad value/,
    'listen 80 --allow everyone': /not an address range/,
    'listen 80:81': /no destination port/,
    menu: /needs a terminal/,
  }),
)('refuses %s', ([line, message]) =>
  refused(line, message, { env, status: message.source === 'unknown option' ? 2 : 1 }),
);

test.concurrent.for([
  '',
  'expose',
  'expose web --nope',
  'exopse',
  'forward 80',
  'redirect api',
  'stop',
  'completion csh',
])('"%s" is wrong usage', (line) => refused(line, /error:|Usage:/, { env, status: 2 }));

test.for([
  ['api -- npm run dev', 'api', 'npm run dev'],
  ['api npm run dev --port 1', 'api', 'npm run dev --port 1'],
  ['-p shop api 80:3000 -e A=1 npm test -- -p x', '-p shop api 80:3000 -e A=1', 'npm test -- -p x'],
  ['api 7z a', 'api', '7z a'],
  ['-- npm -- x', '', 'npm -- x'],
  ['api x80 -- npm', 'api x80', 'npm'],
  ['api 80', 'api 80', ''],
])('"run %s" has the arguments "%s" and the command "%s"', ([given, own, line]) => {
  const command = createProgram().commands.find((each) => each.name() === 'run')!;
  expect(splitRunArguments(command, words(given!), (word) => word === 'npm')).toMatchObject({
    own: words(own!),
    line: words(line!),
  });
});

test('cert writes five files, keeps keys private, and overwrites nothing', async () => {
  const cwd = folderWith();
  await ok('cert . --host a.test', { cwd });
  expect(readdirSync(cwd)).toEqual([
    'ca.pem',
    'client.key',
    'client.pem',
    'server.key',
    'server.pem',
  ]);
  for (const key of ['client.key', 'server.key'])
    expect(statSync(join(cwd, key)).mode & 0o777).toBe(0o600);
  for (const name of ['ca.pem', 'server.pem', 'server.key', 'client.pem']) rmSync(join(cwd, name));
  const kept = readFileSync(join(cwd, 'client.key'));
  await refused('cert . --host a.test', /client.key exists/, { cwd });
  expect(readdirSync(cwd)).toEqual(['client.key']);
  expect(readFileSync(join(cwd, 'client.key'))).toEqual(kept);
});

test('bad TLS files are refused by name', async () => {
  const [good, expired] = [await issueServer(['a.test'], 1), await issueServer(['a.test'], -0.5)];
  const cwd = folderWith({
    'good.pem': good.certificate,
    'good.key': good.key,
    'old.pem': expired.certificate,
    'old.key': expired.key,
  });
  writeFileSync(
    join(cwd, 'locked.key'),
    createPrivateKey(good.key).export({
      type: 'pkcs8',
      format: 'pem',
      cipher: 'aes-128-cbc',
      passphrase: 'x',
    }),
  );
  const cases = {
    'good.pem old.key': /--tls-key: the key in .*old.key does not match/,
    'old.pem old.key': /--tls-cert: the certificate in .*old.pem expired/,
    'good.pem locked.key': /locked.key is encrypted/,
    'good.pem none.key': /cannot read .*none.key/,
    'good.key good.key': /good.key holds no PEM certificate/,
  };
  for (const [files, message] of Object.entries(cases))
    await refused(`listen 1 --tls-cert ${files.replace(' ', ' --tls-key ')}`, message, {
      cwd,
      env,
    });
});

test('validate needs no engine, and reads standard input', async () => {
  expect(
    await ok('validate -f -', { env, input: 'name: a\nsessions: {b: {kind: listen, ports: 1}}' }),
  ).toBe('The set a is valid, with 1 session.');
});

/** A flag counts only as a whole word, since one may be the start of another. */
function undocumented(flags: string[], text: string): string[] {
  const named = new Set(text.match(/(?<![\w-])--\w[\w-]*/g));
  return flags.filter((flag) => !named.has(flag));
}

test('a longer flag does not document one that it starts with', () => {
  expect(undocumented(['--to', '--to-tls'], 'Use `--to-tls`.')).toEqual(['--to']);
  expect(undocumented(['--to', '--to-tls'], 'Use `--to HOST`.')).toEqual(['--to-tls']);
});

test('each command has examples in its help, and each flag is in the reference', () => {
  const reference = readFileSync(join(ROOT, 'docs/reference.md'), 'utf8');
  const check = (command: Command) => {
    let help = '';
    command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp();
    expect(help, command.name()).toMatch(/Examples:\n {2}portside /);
    const flags = command.options.filter(({ hidden }) => !hidden);
    const names = flags.map((flag) => flag.long ?? flag.flags);
    expect.soft(undocumented(names, reference), command.name()).toEqual([]);
    for (const child of command.commands)
      if (command.createHelp().visibleCommands(command).includes(child)) check(child);
  };
  check(createProgram());
});

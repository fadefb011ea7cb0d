import { closeSync, constants, openSync, readFileSync, readSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { capturing } from '../support/capture';
import { composeProject, service } from '../support/compose';
import {
  container,
  engineSocket,
  fetchFrom,
  holdings,
  inspect,
  network,
  refused,
  serve,
} from '../support/engine';
import { docker, folderWith, must, portsideInBackground } from '../support/run';
import { cableTo } from '../support/traffic';

test('an HTTP request and a Redis command between two services show as text, and are in the pcap', async () => {
  const project = await composeProject({
    services: { api: service([serve.page('a page'), serve.redis]), web: service([]) },
  });
  const [api, cwd, before] = [
    project.target('api'),
    folderWith({ 'all.pcap': 'older' }),
    await holdings(),
  ];
  const captures = [
    await capturing(api),
    await capturing(`${api} -o all.pcap`, cwd),
    await capturing(`${api} 6379 -o -`),
  ] as const;
  const [helper] = (await docker('ps -q --filter name=portside-helper')).split('\n');
  const { HostConfig } = await inspect(helper!);
  expect(HostConfig.CapAdd.filter((name: string) => !name.endsWith('SETGID'))).toEqual([
    expect.stringMatching(/NET_RAW$/),
  ]);
  expect(HostConfig.LogConfig.Type).toBe('none');

  const talk = `wget -qO- http://api/index.html; printf '\\033[2J' | redis-cli -h api -x set greeting`;
  expect(await docker(`exec ${project.replica('web')} sh -c`, talk)).toBe('a page\nOK');
  const [text, file, piped] = await Promise.all([
    captures[0].interrupt(),
    captures[1].interrupt(),
    captures[2].interrupt(),
  ]);

  expect(text.stdout).toMatch(
    /#1 web:\d+ > api:80: \d+ bytes\n {4}GET \/index.html HTTP\/1.1\n[^]*#1 api:80 > web:\d+: [^]* {4}a page\n/,
  );
  expect(text.stdout).toMatch(
    /#2 web:\d+ > api:6379: .*\n {4}\*3\n {4}\$3\n {4}set\n[^]* {4}1b 5b 32 4a [^]* {4}\+OK\n/,
  );
  expect(text.stdout).not.toContain('\x1b');
  expect(file).toMatchObject({
    status: 0,
    stdout: '',
    stderr: expect.stringMatching(/Captured \d+ packets, and none were dropped/),
  });
  expect(statSync(join(cwd, 'all.pcap')).mode & 0o777).toBe(0o600);
  const read = (input: Buffer) => must('tcpdump', ['-n', '-A', '-r', '-'], { input });
  expect(await read(readFileSync(join(cwd, 'all.pcap')))).toMatch(
    /GET \/index.html[^]*a page[^]*greeting[^]*\+OK/,
  );
  expect(await read(piped.bytes)).toMatch(/^(?![^]*GET)[^]*greeting/);
  expect(await holdings()).toEqual(before);
});

test('it follows a restart, and leaves nothing after a kill', async () => {
  const net = `--network ${await network()}`;
  const [app, client] = [await container(net, [serve.greeting('hello')]), await container(net)];
  const before = await holdings();
  const { starts, output, child } = await capturing(`${app} 80`);
  await docker(`restart ${app}`);
  await expect.poll(starts).toBe(2);
  expect(await fetchFrom(client, `${app}:80`)).toBe('hello');
  await expect
    .poll(() => output().stdout)
    .toMatch(new RegExp(`${app}:80 > ${client}:\\d+: 6 bytes\\n {4}hello`));
  child.kill('SIGKILL');
  await expect.poll(holdings).toEqual(before);

  const cwd = folderWith({ 'old.pcap': 'older' });
  await refused(
    `capture ${app} -o old.pcap --image portside-test-socat-1.8`,
    /no tcpdump[^]*portside image build/,
    { cwd },
  );
  expect(readFileSync(join(cwd, 'old.pcap'), 'utf8')).toBe('older');
  await refused(`capture ${app}x`, /Did you mean/);
  const { status, stderr } = await portsideInBackground(`capture ${app} -o no/folder.pcap`, { cwd })
    .done;
  expect([status, stderr]).toEqual([1, expect.stringContaining('cannot write no/folder.pcap')]);
  expect(await holdings()).toEqual(before);
});

test('a reader that is stalled at Ctrl-C still gets every connection', async () => {
  const net = `--network ${await network()}`;
  const [app, client] = [await container(net, [serve.redis]), await container(net)];
  const { child, interrupt } = await capturing(`${app} 6379`);
  child.stdout.pause();
  await docker(`exec ${client} redis-benchmark -h ${app} -t ping_inline -n 5000 -c 1 -k 0 -q`);
  const ended = interrupt();
  await sleep(3000);
  child.stdout.resume();
  const { stdout, stderr } = await ended;
  expect(stdout.match(/\+PONG/g)).toHaveLength(5000);
  expect(stderr).toMatch(/none were dropped/);
});

test('a broken connection to the engine is reported, and the capture goes on', async () => {
  const net = `--network ${await network()}`;
  const [app, client] = [await container(net, [serve.greeting('hello')]), await container(net)];
  const before = await holdings();
  const cable = await cableTo(await engineSocket());
  const { starts, output, interrupt } = await capturing(`${app} 80`, undefined, {
    DOCKER_HOST: cable.host,
  });
  cable.reset();
  await expect.poll(starts).toBe(2);
  expect(output().stderr).toMatch(/was cut off, and misses packets/);
  expect(await fetchFrom(client, `${app}:80`)).toBe('hello');
  const { stdout, stderr } = await interrupt();
  expect(stdout).toContain('hello');
  expect(stderr).toMatch(/cut off 1 time, so it may have missed more/);
  await expect.poll(holdings).toEqual(before);
});

test('Ctrl-C ends a capture into a named pipe whose reader has stalled', async () => {
  const net = await network();
  const [server, client] = [
    await container(`--network ${net}`, [serve.redis]),
    await container(`--network ${net}`),
  ];
  const cwd = folderWith({});
  await must('mkfifo', ['pipe'], { cwd });
  const reader = openSync(join(cwd, 'pipe'), constants.O_RDONLY | constants.O_NONBLOCK);
  onTestFinished(() => closeSync(reader));
  const capture = await capturing(`${server} -o pipe`, cwd);
  await docker(
    `exec ${client} sh -c`,
    `head -c 1000000 /dev/zero | redis-cli -h ${server} -x set big`,
  );
  await sleep(500);
  expect((await capture.interrupt()).stderr).toMatch(/Captured \d+ packets/);
  expect(readSync(reader, Buffer.alloc(65_536))).toBeGreaterThan(24);
});

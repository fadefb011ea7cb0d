import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { capturing } from '../support/capture';
import { composeProject, service } from '../support/compose';
import { nodeImage, refused, start, tidyTest } from '../support/engine';
import { harEntries } from '../support/har';
import { httpClient, httpService, webSocket } from '../support/http';
import { docker, folderWith, must } from '../support/run';
import { freePort } from '../support/traffic';

test('HTTP shows decoded, as a line or JSON for each exchange, and in a HAR file', async () => {
  await nodeImage();
  const port = await freePort();
  const shop = await composeProject({
    services: { api: httpService({ ports: [`127.0.0.1:${port}:80`] }), web: service([]) },
  });
  const ask = httpClient(port);
  // This connection is older than the captures.
  await expect.poll(() => ask('/').catch(String)).toBe('container');
  const [api, cwd] = [shop.target('api'), folderWith({ 'api.har': 'older' })];
  await refused(`capture ${api} --http -o a.pcap`, /ends with \.har/, { cwd });
  await refused(`capture ${api} --path v2 -o api.har`, /Begin it with a slash/, { cwd });
  expect(readFileSync(join(cwd, 'api.har'), 'utf8')).toBe('older');
  const captures = await Promise.all(
    ['', '--http', '--json --path /v2', '-o api.har'].map((flags) =>
      capturing(`${api} ${flags}`, cwd),
    ),
  );

  await ask('/v2/kept?a=1', {}, { method: 'POST' });
  for (const encoding of ['gzip', 'deflate', 'br'])
    await must('curl', ['-s', '--compressed', `127.0.0.1:${port}/?encoding=${encoding}`]);
  await docker(`exec ${shop.replica('web')} wget -qO- http://api/v2`);
  await docker(`exec ${shop.replica('api')} wget -qO- http://127.0.0.1/v2/health`);
  for (const isCompressed of [false, true]) {
    const say = await webSocket(port, {}, isCompressed);
    for (const text of ['first', 'second']) await say(`${text} ${isCompressed}`);
    await say.close();
  }
  await httpClient(port).open('/stream');
  const [view, lines, json, har] = await Promise.all(captures.map((each) => each.interrupt()));

  for (const text of [
    'in gzip',
    'in deflate',
    'in br',
    'begins',
    'got first false',
    'got second true',
  ])
    expect(view!.stdout.split('\n')).toContain(`    container ${text}`);
  expect(view!.stdout).toMatch(/host:\d+ > api:80: 11 bytes\n {4}second true\n/);
  expect(view!.stdout).not.toMatch(/^ {4}([\da-f]{2} ){4}/m);

  const withoutTimes = lines!.stdout
    .replace(/^\S+Z | [\d.]+ ms/gm, '')
    .replace(/(encoding=\w+ 200) \d+/g, '$1 N');
  expect(withoutTimes.split('\n')).toEqual([
    'host > api:80 POST /v2/kept?a=1 200 9 B',
    ...['gzip', 'deflate', 'br'].map((name) => `host > api:80 GET /?encoding=${name} 200 N B`),
    'web > api:80 GET /v2 200 9 B',
    'host > api:80 GET /chat 101 0 B',
    'host > api:80 GET /chat 101 0 B',
    'host > api:80 GET /stream 200 17 B (unfinished)',
  ]);
  expect(lines!.stderr).toContain('Left out 1 request from inside the container.');
  expect(json!.stdout.split('\n').map((line) => JSON.parse(line))).toMatchObject([
    { from: 'host', to: 'api:80', method: 'POST', path: '/v2/kept?a=1', status: 200, size: 9 },
    { from: 'web', path: '/v2', durationMs: expect.any(Number), isComplete: true },
  ]);

  expect(har!.stdout).toBe('');
  expect(statSync(join(cwd, 'api.har')).mode & 0o777).toBe(0o600);
  const entries = harEntries(readFileSync(join(cwd, 'api.har'), 'utf8'));
  expect(entries).toHaveLength(8);
  expect(entries[0].request).toMatchObject({
    url: `http://127.0.0.1:${port}/v2/kept?a=1`,
    queryString: [{ name: 'a', value: '1' }],
    postData: { text: 'a body' },
  });
  expect(entries[3].response.content.text).toBe('container in br\n');
});

tidyTest('a request shows once, also if it comes by a hop or passes a filter', async () => {
  await nodeImage();
  const shop = await composeProject({ services: { api: httpService(), web: service([]) } });
  const api = shop.target('api');
  const capture = await capturing(`${api} --json`);
  const { port } = await start(`expose ${api} :80 --route hop`);
  await expect.poll(() => httpClient(port)('/by-hop').catch(String)).toBe('container');
  await expect.poll(() => capture.output().stdout).toContain('/by-hop');

  await start(`redirect ${api} 80:${await freePort()} --path /mine`);
  await docker(`exec ${shop.replica('web')} wget -qO- http://api/past-the-filter`);
  const { stdout } = await capture.interrupt();
  expect(stdout.split('\n').map((line) => JSON.parse(line))).toMatchObject([
    { path: '/by-hop', status: 200 },
    { from: 'web', path: '/past-the-filter', status: 200 },
  ]);
});

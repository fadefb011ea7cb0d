import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { capturing } from '../support/capture';
import { composeProject } from '../support/compose';
import { nodeImage, ownEngineTest } from '../support/engine';
import { harEntries } from '../support/har';
import { grpcClient, httpClient, httpService } from '../support/http';
import { background, CLI, folderWith, must, portside, run } from '../support/run';
import { freePort } from '../support/traffic';

async function publishedApi() {
  await nodeImage();
  // gRPC's clients share a connection to one address, so a second connection needs a second port.
  const [http, grpc, otherGrpc] = [await freePort(), await freePort(), await freePort()];
  const ports = [`127.0.0.1:${http}:80`, `127.0.0.1:${grpc}:81`, `127.0.0.1:${otherGrpc}:81`];
  const shop = await composeProject({ services: { api: httpService({ ports }) } });
  await expect.poll(() => httpClient(http)('/').catch(String)).toBe('container');
  return { api: shop.target('api'), http, grpc, otherGrpc };
}

test('odd requests and gRPC show, and what cannot is counted', async () => {
  const { api, http, grpc, otherGrpc } = await publishedApi();
  const older = grpcClient(otherGrpc);
  await older();
  const capture = await capturing(`${api} --json`);
  const send = (input: string) => run('socat', ['-t5', '-', `TCP:127.0.0.1:${http}`], { input });
  const request = (start: string, more = '') => `${start} HTTP/1.1\r\nHost: api\r\n${more}\r\n`;

  await send(request('QUERY /query'));
  await send(`\r\n${request('GET /blank')}`);
  await send(request('GET /long', `Cookie: ${'a'.repeat(70_000)}\r\n`));
  await send(request('GET /voilà\u009b\u202e'));
  await send(request('GET /pipelined').repeat(100));
  await grpcClient(grpc)();
  await older();
  await run('curl', ['-sk', `https://127.0.0.1:${http}`]);
  const { stdout, stderr } = await capture.interrupt();

  const exchanges = stdout.split('\n').map((line) => JSON.parse(line));
  const answered = { status: expect.any(Number) };
  expect(exchanges).toMatchObject([
    { method: 'QUERY', path: '/query', ...answered },
    { path: '/blank', status: 200 },
    { path: '/long', status: 431 },
    { path: '/voilà\u009b\u202e', ...answered },
    ...Array(100).fill({ path: '/pipelined', status: 200 }),
    { to: 'api:81', method: 'POST', path: '/test.Talk/Chat', status: 200, grpcStatus: 0 },
  ]);
  expect(stdout).toContain('/voilà\\u009b\\u202e');
  expect(stderr).toMatch(/Left out .*HTTP\/2 on an older connection: \d+ bytes in 1 connection/);
  expect(stderr).toMatch(/Left out TLS: \d+ bytes in 1 connection/);
});

// Only a private engine's tests are sure to run as root, which a mount needs.
ownEngineTest('a full disk leaves valid files, and fails the capture', async () => {
  const { api, http } = await publishedApi();
  const smallDisk = async () => {
    const folder = folderWith();
    await must('mount', ['-t', 'tmpfs', '-o', 'size=64k', 'tmpfs', folder]);
    onTestFinished(async () => void (await must('umount', ['--lazy', folder])));
    return folder;
  };
  const [forHar, forPcap, forOutput] = [await smallDisk(), await smallDisk(), await smallDisk()];
  const line = `exec "$0" "$1" capture ${api} -o - >piped.pcap`;
  const piped = background('sh', ['-c', line, process.execPath, CLI], { cwd: forOutput });
  const captures = await Promise.all([
    capturing(`${api} -o api.har`, forHar),
    capturing(`${api} -o api.pcap`, forPcap),
  ]);
  await expect.poll(() => piped.output().stderr).toContain('Capturing');
  const ask = httpClient(http);
  for (let count = 0; count < 20; count++) await ask('/list');
  const [har, pcap] = await Promise.all([captures[0].done, captures[1].done]);

  const entries = harEntries(readFileSync(join(forHar, 'api.har'), 'utf8'));
  expect(entries.length).toBeGreaterThan(1);
  expect(har.stderr).toContain(
    `api.har: the disk is full\n  The file is valid, and holds the first ${entries.length} requests.`,
  );
  const packets = await must('tcpdump', ['-n', '-r', '-'], {
    input: readFileSync(join(forPcap, 'api.pcap')),
  });
  expect(pcap.stderr).toContain(`holds the first ${packets.split('\n').length} packets.`);
  expect([har.status, pcap.status]).toEqual([1, 1]);
  expect(await piped.done).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('cannot write the output: the disk is full'),
  });

  expect(() => writeFileSync(join(forHar, 'rest'), Buffer.alloc(65_536))).toThrow(/ENOSPC/);
  expect((await portside(`capture ${api} -o none.har`, { cwd: forHar })).status).toBe(1);
  expect(existsSync(join(forHar, 'none.har'))).toBe(false);
});

import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from 'node:tls';
import { expect, test } from 'vitest';
import { container, network, serve, sidecars, start, tidyTest } from '../support/engine';
import { docker, folderWith, ok } from '../support/run';
import { greeting } from '../support/traffic';

function overTls(port: number, options: object) {
  return new Promise<{ text: string; fingerprint?: string }>((resolve) => {
    const result = { text: '', fingerprint: undefined as string | undefined };
    const socket = connect(
      { port, host: '127.0.0.1', ...options },
      () => (result.fingerprint = socket.getPeerCertificate().fingerprint256),
    );
    socket
      .on('data', (chunk) => (result.text += String(chunk).trim()))
      .on('error', () => undefined)
      .on('close', () => resolve(result));
  });
}

test(
  '--tls alone makes a certificate, prints its fingerprint and keeps it through a repair',
  { tags: ['remapped'] },
  async () => {
    const app = await container('', [serve.greeting('hello')]);
    const { port, fingerprint } = await start(`expose ${app} :80 --tls`);
    expect(await overTls(port, { rejectUnauthorized: false })).toEqual({
      text: 'hello',
      fingerprint,
    });
    await docker(`restart ${app}`);
    await start(`expose ${app} :80 --tls`);
    expect(await overTls(port, { rejectUnauthorized: false })).toEqual({
      text: 'hello',
      fingerprint,
    });
  },
);

for (const [relay, env] of Object.entries({
  'socat 1.7': { PORTSIDE_IMAGE: 'portside-test-socat-1.7' },
  'socat 1.8': { PORTSIDE_IMAGE: 'portside-test-socat-1.8' },
  haproxy: { PORTSIDE_RELAY: 'haproxy' },
})) {
  tidyTest(`mutual TLS checks both ends with ${relay}, and shows no key`, async () => {
    const cwd = folderWith();
    const options = { cwd, env };
    for (const folder of ['ours', 'theirs'])
      await ok(`cert ${folder} --host 127.0.0.1 --host localhost`, { cwd });
    const pem = (path: string) => readFileSync(join(cwd, path), 'utf8');
    const app = await container(`--network ${await network()}`, [serve.greeting('hello')]);
    const server = await start(
      `expose ${app} :80 --tls-cert ours/server.pem --tls-key ours/server.key --tls-ca ours/ca.pem`,
      options,
    );
    const client = (folder: string) => ({
      ca: pem('ours/ca.pem'),
      cert: pem(`${folder}/client.pem`),
      key: pem(`${folder}/client.key`),
    });
    expect((await overTls(server.port, client('ours'))).text).toBe('hello');
    expect((await overTls(server.port, client('theirs'))).text).toBe('');
    expect((await overTls(server.port, { ca: pem('ours/ca.pem') })).text).toBe('');

    const cases = {
      '--to-ca ours/ca.pem': 'hello',
      '--to-ca theirs/ca.pem': '',
      '--to-ca ours/ca.pem --to-name other.test': '',
      '--to-tls': '',
      '--to-insecure': 'hello',
    };
    for (const [flags, answer] of Object.entries(cases)) {
      const { port, ports } = await start(
        `forward :${server.port} --to host --to-cert ours/client.pem --to-key ours/client.key ${flags}`,
        options,
      );
      expect(relay).toContain(ports[0]!.relay);
      expect(await greeting(port), flags).toBe(answer);
    }

    const visible =
      (await docker(['inspect', ...(await sidecars(server.id))])) +
      (await ok(`logs ${server.id}`)) +
      (await ok(`status ${server.id}`));
    expect(visible).not.toContain(pem('ours/server.key').split('\n')[2]);
    expect(visible).not.toContain('PRIVATE KEY');
  });
}

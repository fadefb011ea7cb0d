// A target such as a VPN container has an nft of its own, which may be older than the sidecar's.
import { dirname, join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import {
  addressOf,
  container,
  image,
  LAB,
  nft,
  ownEngineTest,
  removedWithTest,
  serve,
  start,
  uniqueName,
} from '../support/engine';
import { docker, run } from '../support/run';
import { greeting, hostServer, hostUdpServer, udpClient } from '../support/traffic';

/** The sidecar image with the nft of a later Debian, which runs on libraries of its own. */
async function imageWithNewNft() {
  const [copy, base] = [removedWithTest(uniqueName('copy')), uniqueName('base')];
  await docker(`create --name ${copy} portside-sidecar:1`);
  await docker(`cp ${join(dirname(LAB), 'nft/usr')} ${copy}:/new`);
  await docker(`commit ${copy} ${base}`);
  onTestFinished(async () => void (await run('docker', ['rmi', '-f', base])));
  const wrapper = 'exec /new/lib/*/ld-linux-* --library-path /new/lib/*-gnu /new/sbin/nft "$@"';
  return image(`FROM ${base}\nRUN printf '#!/bin/sh\\n${wrapper}' >$(command -v nft)`);
}

ownEngineTest('an old nft in the target lists all that a new one has written there', async () => {
  const newer = await imageWithNewNft();
  expect(await nft('none', '--version')).toContain('v1.0.6');
  const version = await docker(`run --rm --entrypoint nft ${newer} --version`);
  expect(version).not.toMatch(/v1\.(0\.\d+|1\.[01]) /);
  const vpn = await container('', [serve.greeting('container')]);
  const address = await addressOf(vpn, 'bridge');
  const { port } = await hostServer('host');
  await hostUdpServer('host', port);

  for (const line of [
    `80:${port} --path /mine`,
    `1001-1998 1999:${port}/tcp+udp --cut --allow 172.16.0.0/12`,
    `81:${port}/tcp4 82:${port}/tcp6 --cut`,
  ]) {
    await start(`redirect ${vpn} ${line} --image ${newer}`);
  }
  const rules = await nft(`container:${vpn}`, 'list ruleset');
  expect(rules.match(/^table inet portside_/gm)).toHaveLength(4);
  expect(rules).toMatch(/1999 : \d+/);
  expect(rules).toContain('reject with tcp reset');
  expect(rules).not.toContain('invalid');
  expect([await greeting(1999, address), await greeting(81, address)]).toEqual(['host', 'host']);
  expect(String(await udpClient(1999, address)('hi'))).toBe('host\n');
});

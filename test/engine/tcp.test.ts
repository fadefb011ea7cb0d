import { expect } from 'vitest';
import { container, network, serve, sessions, start, tidyTest } from '../support/engine';
import { docker, folderWith, ok } from '../support/run';
import { exchange, freePort, greeting, hostServer, udpClient } from '../support/traffic';

tidyTest(
  'an answer that comes 70 s after a half-close arrives on every relay, and ::1 is open too',
  async () => {
    const net = `--network ${await network()}`;
    const slow = `echo 'cat; sleep 70; echo late' >/tmp/late; socat TCP4-LISTEN:8,fork 'EXEC:sh /tmp/late,nofork' &`;
    const app = await container(net, [slow, serve.greeting('hello'), serve.udpEcho(7)]);
    const client = await container(net);
    const [answers, ports] = [[] as Promise<unknown>[], [] as number[][]];
    for (const flags of ['socat', 'socat --route hop', 'haproxy', 'kernel']) {
      const session = await start(`expose ${app} :8 :80 :7/udp --relay ${flags}`);
      answers.push(exchange(session.port, 'answer ', '127.0.0.1', 100_000).then(String));
      ports.push(session.ports.map(({ listen }) => listen));
    }
    // These callers come through no proxy of Docker's, which would send keepalives.
    for (const line of [
      `alias patient 8 ${net} --relay kernel`,
      `redirect ${await container(`${net} --network-alias diverted`)} 8`,
    ]) {
      await start(`${line} --to container/${app}`);
      const host = line.startsWith('alias') ? 'patient' : 'diverted';
      answers.push(
        docker(`exec ${client} sh -c`, `printf 'answer ' | socat -t 90 - TCP:${host}:8`).then(
          (text) => `${text}\n`,
        ),
      );
    }

    for (const [, tcp, udp] of ports) {
      expect(await greeting(tcp!, '::1')).toBe('hello');
      expect(String(await udpClient(udp!, '::1')('hi'))).toBe('hi');
    }
    const shown = (await sessions()).flatMap((session) => session.ports);
    expect(new Set(shown.map((port) => Object.keys(port).join()))).toEqual(
      new Set(['protocol,address,listen,to,relay']),
    );
    await leavesIpv6ToOthers(app);
    expect(await Promise.all(answers)).toEqual(answers.map(() => 'answer late\n'));
  },
  200_000,
);

async function leavesIpv6ToOthers(app: string) {
  for (const flags of ['', '--route hop', '--relay haproxy']) {
    const stranger = await hostServer('stranger', { host: '::1', port: await freePort() });
    const { port, stderr } = await start(`expose ${app} ${stranger.port}:80 ${flags}`);
    expect(stderr, flags).toContain(`Another program has [::1]:${port}`);
    expect(await greeting(port)).toBe('hello');
  }
  const named = await start(`expose ${app} 127.0.0.1::80`);
  expect(await greeting(named.port, '::1')).toBe('');

  const port = await freePort();
  const session = (ports: string) => ({ kind: 'expose', target: app, ports });
  const file = { sessions: { four: session(`${port}:80`), six: session(`[::1]:${port}:80`) } };
  await ok('up', { cwd: folderWith({ 'portside.yaml': JSON.stringify(file) }) });
  expect([await greeting(port), await greeting(port, '::1')]).toEqual(['hello', 'hello']);
}

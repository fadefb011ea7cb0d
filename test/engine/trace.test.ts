import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { macWithDesktop } from '../support/desktop';
import {
  engineSocket,
  holdings,
  idsOf,
  inspect,
  nft,
  ownEngineTest,
  refused,
  start,
  tidyTest,
} from '../support/engine';
import { grpcClient, httpClient, httpService } from '../support/http';
import { Portside } from '../support/library';
import { apiOverSsh, dockerCertificates } from '../support/remote';
import { CLI, docker, must, ok, portsideInBackground, words } from '../support/run';
import { CALLING_SERVICE, callingShop, callLine, pageService, tracing } from '../support/trace';
import { freePort } from '../support/traffic';
import { withoutRoot } from '../support/user';

const CHAIN = 'http://api/order?call=http://stock/';
const CHAIN_CALLS = ['web > api:80 GET /order 200', 'api > stock:80 GET / 200'];

/** A TLS server beyond the project's networks, which answers after 300 ms. */
async function outsideServer(address: string) {
  await must('ip', words(`address add ${address}/32 dev lo`));
  const folder = await dockerCertificates(address);
  const [cert, key] = ['pem', 'key'].map((end) => readFileSync(join(folder, `server.${end}`)));
  const server = createServer({ cert, key }, (_, response) => {
    setTimeout(() => response.end('rates'), 300);
  });
  await once(server.listen(443, address), 'listening');
  onTestFinished(async () => {
    server.close().closeAllConnections();
    await must('ip', words(`address del ${address}/32 dev lo`));
  });
}

ownEngineTest(
  'a trace without root shows each call once and by name, through restarts and new services, and no other project',
  async () => {
    await outsideServer('10.88.0.1');
    const shop = await callingShop(
      {
        late: pageService({ profiles: ['late'], networks: ['default', 'back'] }),
        hidden: pageService({ profiles: ['late'], networks: ['back'] }),
      },
      { back: { internal: true } },
    );
    const other = await callingShop();
    await docker(`exec ${shop.replica('api')} sh -c`, 'echo 10.88.0.1 rates.test >>/etc/hosts');
    const held = httpClient(shop.published);
    await held('/before');
    const { cli, home } = await withoutRoot();
    const trace = await tracing(`--json -p ${shop.name}`, { cwd: home }, cli);

    await other.fetch(CHAIN);
    expect(await shop.fetch(`${CHAIN}&call=https://rates.test/&call=http://stock:81/`)).toBe(
      'container',
    );
    await trace.shows(...CHAIN_CALLS, 'api > rates.test:443 TLS', 'api > stock:81 TCP (refused)');
    const request = trace.calls().find(({ from }) => from === 'web')!;
    const caused = trace.calls().filter(({ parent }) => parent === request.id);
    expect([request.parent, caused.length]).toEqual([null, 3]);
    expect(caused.find(({ protocol }) => protocol === 'tls')!.durationMs).toBeGreaterThan(290);

    await held('/held');
    await trace.shows('host > api:80 GET /held 200');
    expect(held.connections()).toBe(1);

    const drop =
      'add table ip t { chain c { type filter hook input priority 0 ; tcp dport 82 drop ; } ; }';
    await nft(`container:${shop.replica('stock')}`, drop);
    await docker(`exec ${shop.replica('web')} sh -c`, 'nc -w 1 stock 82; nc web 80 </dev/null');
    await trace.shows('web > stock:82 TCP (no answer)');

    await shop.compose('up -d --wait --force-recreate -t 0 api stock');
    await shop.compose('restart -t 0 web');
    await shop.fetch(CHAIN);
    await trace.shows(...CHAIN_CALLS);

    await shop.compose('--profile late up -d --wait late hidden');
    onTestFinished(async () => void (await shop.compose('--profile late rm -sf')));
    await shop.fetch('http://late/');
    await trace.shows('web > late:80 GET / 200');
    // The new network needs a second tcpdump.
    const isSeen = async () => {
      await shop.fetch('http://hidden/', 'late');
      return trace.calls().some(({ from, to }) => from === 'late' && to === 'hidden:80');
    };
    await expect.poll(isSeen).toBe(true);

    const summary = await trace.interrupt();
    expect(summary).toMatch(/^web +api:80 +2 +0 /m);
    expect(summary).toMatch(/^api +stock:81 +1 +1 /m);
    expect(summary).toMatch(/Left out \d+ health checks/);
    expect((await holdings()).join()).not.toContain('portside');
  },
  { tags: ['docker-20'] },
);

tidyTest(
  'a trace shows a process under run, an alias and an exposed port as the service',
  async () => {
    const shop = await callingShop();
    const { cwd } = shop;
    const exposed = await start(`expose ${shop.target('stock')} 0:80 --route hop`);
    const trace = await tracing('--json', { cwd });
    expect(await httpClient(exposed.port)('/')).toBe('stock\n');
    await trace.shows('host > stock:80 GET / 200');

    for (const flags of ['', '--stop', '--route tunnel', '--path /order']) {
      const port = await freePort();
      const line = `run api 80:${port} ${flags} -- node ${CALLING_SERVICE} process ${port}`;
      const running = portsideInBackground(line, { cwd });
      await expect.poll(() => running.output().bytes.length, { interval: 50 }).toBeGreaterThan(0);
      expect(await shop.fetch(CHAIN), flags).toBe('process');
      await trace.shows(...CHAIN_CALLS);
      const [child, parent] = trace.calls().slice(-2);
      expect(child!.parent, flags).toBe(parent!.id);
      running.child.kill();
      await running.done;
    }

    await ok(`alias api 80 --to ${shop.target('stock')}`, { cwd });
    expect(await shop.fetch('http://api/')).toBe('stock');
    await trace.shows('web > api:80 GET / 200', 'api > stock:80 GET / 200');
    await trace.interrupt();
  },
  { tags: ['remapped'] },
);

ownEngineTest(
  "a trace shows each request to a URL or an exposed port once, and none to another project's URL",
  async () => {
    const [shop, other] = [await callingShop(), await callingShop()];
    const { cwd } = shop;
    const port = await freePort();
    for (const each of [shop, other]) await ok(`serve api 80 --port ${port}`, { cwd: each.cwd });
    await ok(`serve stock 80 --port ${port} --inside`, { cwd });
    const exposed = await start(`expose ${shop.target('api')} 0:80`);
    const trace = await tracing('--json', { cwd });
    // One connection asks for several names.
    const router = httpClient(port);
    const ask = (name: string, path: string) => router(path, { host: `${name}.localhost:${port}` });

    expect(await ask(`api-${other.name}`, '/foreign')).toBe('container');
    await ask('unknown', '/unknown');
    expect(await ask(`API-${shop.name}`, '/order?call=http://stock/')).toBe('container');
    await trace.shows('host > api:80 GET /order 200', 'api > stock:80 GET / 200');
    const [child, parent] = trace.calls();
    expect(child!.parent).toBe(parent!.id);
    await ask(`stock-${shop.name}`, '/');
    await shop.fetch(`http://stock-${shop.name}.localhost:${port}/`);
    await trace.shows('host > stock:80 GET / 200', 'web > stock:80 GET / 200');

    // While the container is stopped, these calls cross a network too.
    for (const flags of ['--stop', '']) {
      const own = await freePort();
      const line = `run api 80:${own} ${flags} -- node ${CALLING_SERVICE} process ${own}`;
      const running = portsideInBackground(line, { cwd });
      await expect.poll(() => running.output().bytes.length, { interval: 50 }).toBeGreaterThan(0);
      await ok('status --wait');
      expect(await ask(`api-${shop.name}`, '/url'), flags).toBe('process');
      expect(await httpClient(exposed.port)('/port'), flags).toBe('process');
      await trace.shows('host > api:80 GET /url 200', 'host > api:80 GET /port 200');
      running.child.kill();
      await running.done;
    }
    expect(await trace.interrupt()).toContain('Traced 8 calls');
  },
);

ownEngineTest(
  'a trace works on the Mac stand-in and over ssh, and leaves nothing when it is killed',
  async () => {
    const shop = await callingShop();
    const { cwd } = shop;
    const before = await holdings();
    const mac = await macWithDesktop();
    const ssh = await apiOverSsh({ address: '127.0.0.1', host: `unix://${await engineSocket()}` });
    ssh.trust();
    const [program, ...enter] = mac.enter(cwd);
    const { url } = JSON.parse(
      await must(program!, [...enter, process.execPath, CLI, ...words('serve api 80 --json')]),
    );
    const remote = await tracing('--json', { cwd, env: ssh.env });
    const onMac = await tracing('--json', {}, [...mac.enter(cwd), CLI]);
    // nsenter passes no signal on.
    onTestFinished(async () => void (await mac.shell('kill -9 -1')));
    await shop.fetch(CHAIN);
    await mac.shell(`curl -s 127.0.0.1:${shop.published}/mine`);
    await mac.shell(`curl -s ${url}/named`);
    for (const trace of [remote, onMac])
      await trace.shows(
        ...CHAIN_CALLS,
        'host > api:80 GET /mine 200',
        'host > api:80 GET /named 200',
      );
    await ok('stop --all');
    remote.child.kill('SIGKILL');
    await mac.shell('kill -9 -1');
    await expect.poll(holdings).toEqual(before);
  },
);

tidyTest(
  'a trace reads gRPC and IPv6, says what an older connection hides, and comes back when its tcpdump dies',
  async () => {
    const port = await freePort();
    const shop = await callingShop(
      { rpc: httpService({ ports: [`127.0.0.1:${port}:81`] }) },
      { default: { enable_ipv6: true, ipam: { config: [{ subnet: 'fd77::/64' }] } } },
    );
    const older = grpcClient(port);
    await expect.poll(() => older().catch(String)).toContain('status 0');
    const trace = await tracing('rpc --json', { cwd: shop.cwd });
    await shop.fetch(CHAIN);
    await older();
    await expect.poll(trace.calls).toMatchObject([{ protocol: 'grpc', note: 'answer unknown' }]);
    const { Networks } = (await inspect(shop.replica('rpc'))).NetworkSettings;
    await httpClient(80, Networks[`${shop.name}_default`].GlobalIPv6Address)('/six');
    await expect.poll(() => trace.calls().length).toBe(2);

    await docker(`rm -f ${(await idsOf({ name: ['portside-helper'] })).join(' ')}`);
    await expect.poll(() => trace.output().stderr).toContain('The trace is back.');
    await shop.compose('restart -t 0 rpc');
    await expect.poll(() => older().catch(String)).toContain('status 0');
    const summary = await trace.interrupt();
    expect(
      trace
        .calls()
        .map(callLine)
        .filter((line) => !line.includes(' TCP')),
    ).toEqual([
      'host > rpc:81 POST /test.Talk/Chat',
      'host > rpc:80 GET /six 200',
      'host > rpc:81 POST /test.Talk/Chat OK',
    ]);
    expect(summary).toContain('The trace was cut off 1 time');
    expect(summary).not.toContain('Warning');
  },
);

tidyTest(
  'the library counts the calls of a request, and a mistake gets a clear error',
  async () => {
    const shop = await callingShop();
    const { cwd } = shop;
    const portside = new Portside();
    const trace = portside.trace([], { project: shop.name });
    await trace.ready;
    await shop.fetch(`${CHAIN}&call=http://stock/`);
    const { links, isWhole } = await trace.stop();
    const calls = [];
    for await (const call of trace) calls.push(call);
    expect(calls.map(({ parent }) => parent)).toEqual([calls[2]!.id, calls[2]!.id, null]);
    expect(links).toContainEqual(expect.objectContaining({ to: 'stock:80', calls: 2, errors: 0 }));
    expect(isWhole).toBe(true);

    await expect(portside.trace('stok', { project: shop.name }).ready).rejects.toThrow(/stok/);
    await expect(portside.trace({} as never).ready).rejects.toMatchObject({ code: 'INVALID' });
    await refused('trace stok', /Did you mean.*stock/, { cwd });
    await refused('trace --slow 200', /--slow needs a time/, { cwd });
    await refused('trace -o calls.txt', /neither .har nor .html/, { cwd });
    await refused('trace -o missing/calls.har', /missing\/calls.har/, { cwd });
    await refused(`trace --web ${shop.published}`, /port \d+ is in use/, { cwd });
    expect((await holdings()).join()).not.toContain('portside');
  },
);

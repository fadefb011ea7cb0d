import { expect, onTestFinished, test } from 'vitest';
import { composeProject, service } from '../support/compose';
import {
  addressOf,
  APP,
  container,
  fetchFrom,
  holdings,
  isRunning,
  network,
  removedWithTest,
  serve,
  start,
  tidyTest,
  uniqueName,
} from '../support/engine';
import { gateToEngine } from '../support/gate';
import { withoutKeeper } from '../support/keeper';
import { background, CLI, docker, ok, portsideInBackground, words } from '../support/run';
import { freePort, hostServer } from '../support/traffic';

// A command that dies, is suspended, or waits for something slow must hold up no other.

const hello = [serve.greeting('hello')];
const isAttach = (text: string) => /^POST \S+\/attach/.test(text);

/** Picks the first request of this kind that follows the stop of a user's container. */
function afterStopOf(name: string, isMeant: (text: string) => boolean) {
  let hasStopped = false;
  return (text: string) =>
    (hasStopped ||= text.startsWith(`POST /containers/${name}/stop`)) && isMeant(text);
}

tidyTest(
  'prune brings a service back whose run died on another machine as it started',
  async () => {
    withoutKeeper();
    const port = await freePort();
    const shop = await composeProject({
      services: { api: service([serve.greeting('container', port)]), web: service(hello) },
    });
    const [before, gate] = [await holdings(), await gateToEngine()];
    const closed = gate.closeAt(afterStopOf(shop.replica('api'), isAttach));
    // No process of another pid namespace can be checked, just as on another machine.
    const elsewhere = ['--pid', '--kill-child', '--mount-proc', process.execPath, CLI];
    const line = words('run api --stop --route tunnel -- true');
    const { child } = background('unshare', [...elsewhere, ...line], {
      cwd: shop.folder,
      env: gate.env,
    });
    onTestFinished(() => void child.kill('SIGKILL'));
    await closed;
    child.kill('SIGKILL');
    expect(await isRunning(shop.replica('api'))).toBe(false);

    await ok('prune');
    await expect.poll(() => fetchFrom(shop.replica('web'), `api:${port}`)).toBe('container');
    expect(await holdings()).toEqual(before);
  },
);

tidyTest(
  'a suspended command keeps no service down, and changes nothing once it wakes',
  async () => {
    // It is `prune` that must take over.
    withoutKeeper();
    const net = await network();
    const [api, jobs] = [
      await container(`--network ${net}`, hello),
      await container(`--network ${net}`, hello),
    ];
    const [before, gate] = [await holdings(), await gateToEngine()];
    const other = await start(`alias ${jobs} 80:3000`);
    const closed = gate.closeAt(afterStopOf(api, isAttach));
    const { child, done } = portsideInBackground(`alias ${api} 80:3000`, gate);
    onTestFinished(() => void child.kill('SIGCONT'));
    const open = await closed;
    child.kill('SIGSTOP');
    open();

    await Promise.all([ok(`stop ${other.id}`), ok('prune')]);
    expect([await isRunning(api), await isRunning(jobs)]).toEqual([true, true]);
    gate.sent.length = 0;
    child.kill('SIGCONT');
    expect(await done).toMatchObject({ status: 1, stderr: expect.stringContaining('took over') });
    // The other sidecar's attach may have been on its way already.
    const changes = gate.sent.filter((text) => /^(POST|DELETE) \/containers/.test(text));
    expect(changes.filter((text) => !isAttach(text))).toEqual([]);
    expect(await holdings()).toEqual(before);
  },
);

tidyTest(
  'a slow stop holds up no other alias, and neither takes the address that it frees',
  async () => {
    const net = await network();
    const slow = removedWithTest(uniqueName('slow'));
    const script = 'trap "echo stopping" TERM; while :; do sleep 86400 & wait; done';
    await docker(`run -d --name ${slow} --network ${net} --stop-timeout 600 ${APP} sh -c`, script);
    const [quick, client] = [
      await container(`--network ${net}`, hello),
      await container(`--network ${net}`),
    ];
    const addresses = [await addressOf(slow, net), await addressOf(quick, net)];
    const first = start(`alias ${slow} 80:${(await hostServer('slow')).port}`);
    await expect.poll(() => docker(`logs ${slow}`)).toBe('stopping');

    // The slow one ends after the other alias has looked for free addresses, and before its sidecar starts.
    const gate = await gateToEngine();
    const closed = gate.closeAt(afterStopOf(quick, isAttach));
    const second = ok(`alias ${quick} 80:${(await hostServer('quick')).port}`, gate);
    const open = await closed;
    await docker(`kill ${slow}`);
    open();
    await Promise.all([first, second]);
    const answers = () => Promise.all(addresses.map((each) => fetchFrom(client, `${each}:80`)));
    await expect.poll(answers).toEqual(['slow', 'quick']);
  },
);

tidyTest('Ctrl-C ends a command whose engine is silent, and says what to do', async () => {
  const api = await container(`--network ${await network()}`, hello);
  const [before, gate] = [await holdings(), await gateToEngine()];
  const closed = gate.closeAt(afterStopOf(api, isAttach));
  const { child, done } = portsideInBackground(`alias ${api} 80:3000`, gate);
  onTestFinished(() => void child.kill('SIGKILL'));
  await closed;
  child.kill('SIGINT');
  const { status, stderr } = await done;
  expect(stderr).toMatch(/cannot reach .*no answer.*\n.*may still be stopped.*portside prune/);
  expect(status).toBe(130);
  await ok('prune');
  expect(await holdings()).toEqual(before);
});

test('a request whose options are in its query has no body', async () => {
  const api = await container(`--network ${await network()}`, hello);
  const gate = await gateToEngine();
  await ok(`stop ${(await start(`alias ${api} 80:3000`, gate)).id}`, gate);
  const local = portsideInBackground(`expose ${api} :80 --local`, gate);
  await expect.poll(() => local.output().stdout).toContain('->');
  const requests = gate.sent.filter((text) =>
    /^POST \/containers\/\w[^/]*\/(attach|st|wait)/.test(text),
  );
  expect(requests.filter((text) => isAttach(text) && text.includes('stdin=true'))).not.toEqual([]);
  for (const request of requests) expect(request).toMatch(/Content-Length: 0\r\n(.+\r\n)*\r\n$/);
});

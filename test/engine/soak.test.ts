import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { startController } from '../support/controller';
import {
  APP,
  asScript,
  container,
  fetchFrom,
  holdings,
  LAB,
  labScript,
  network,
  nft,
  ownEngineTest,
  serve,
  sessions,
  sidecars,
  start,
  uniqueName,
} from '../support/engine';
import { docker, folderWith, must, ok, run, words } from '../support/run';
import { freePort, greeting, hostServer, udpClient } from '../support/traffic';

const STEPS = Number(process.env.SOAK_STEPS ?? 8);
const SEED = Number(process.env.SOAK_SEED ?? 1);

function seededPicker(seed: number) {
  let state = seed;
  return <T>(items: T[]) => items[(state = (state * 48271) % 2147483647) % items.length]!;
}

/** One session on each route, from flags, a file and labels, with a controller over them. */
async function wiredUp() {
  const net = await network();
  const [labelled, declared, kernel] = [await freePort(), await freePort(), await freePort()];
  const [direct, hop, redirected, standIn] = ['direct', 'hop', 'redirected', 'stand-in'].map(
    uniqueName,
  ) as [string, string, string, string];
  const flags = new Map([
    [direct, `--network ${net} -l portside.expose=${labelled}:80`],
    [hop, ''],
    [redirected, `--network ${net}`],
  ]);
  const servers = (name: string) => [serve.greeting(name), serve.udpGreeting(name, 53)];
  for (const [name, own] of flags) await container(`--restart always ${own}`, servers(name), name);
  const client = await container(`--restart always --network ${net}`);
  const host = await hostServer('host');
  const declaredSessions = {
    hop: { kind: 'expose', target: hop, ports: `${declared}:80` },
    alias: { kind: 'alias', target: standIn, network: net, ports: `80:${host.port}` },
  };
  const cwd = folderWith({ 'portside.yaml': JSON.stringify({ sessions: declaredSessions }) });
  const rules = () => must('nft', words('--stateless list tables'));
  const [before, rulesBefore] = [await holdings(), await rules()];
  await start(`redirect ${redirected} 80:${host.port}`);
  await start(`expose ${direct} ${kernel}:53/udp`);
  let controller = await startController('', cwd);

  const flow = udpClient(kernel);
  const answers = () =>
    Promise.all([
      greeting(labelled),
      flow('?\n', 500).then((answer) => String(answer).trim()),
      greeting(declared),
      fetchFrom(client, `${redirected}:80`),
      fetchFrom(client, `${standIn}:80`),
    ]);
  const recovers = async (after: string) => {
    await expect
      .poll(answers, { timeout: 90_000, message: after })
      .toEqual([direct, direct, hop, 'host', 'host']);
    await expect
      .poll(async () => (await sessions()).map(({ state }) => state), {
        timeout: 90_000,
        message: after,
      })
      .toEqual(Array(5).fill('ready'));
  };
  const allSidecars = async () =>
    words(
      (await docker('ps -q --filter label=portside.managed.type=sidecar')).replaceAll('\n', ' '),
    );
  const squatters: string[] = [];

  /** `some` picks the victims: all of them, or one at random. A fault that hits nothing gives false. */
  const faults: Record<string, (some: (victims: string[]) => string[]) => Promise<unknown>> = {
    'target restart': (some) => docker(['restart', ...some([...flags.keys()])]),
    're-creation with a new address': async (some) => {
      for (const name of some([...flags.keys()])) {
        await docker(`rm -f ${name}`);
        const squatter = await container(
          name === hop ? '' : `--network ${net}`,
          servers('stranger'),
        );
        await docker(
          `run -d --name ${name} --restart always ${flags.get(name)} ${APP} sh -c`,
          asScript(servers(name)),
        );
        if (squatters.push(squatter) > 3) await docker(`rm -f ${squatters.shift()}`);
      }
    },
    'killed sidecar': async (some) => {
      const { stdout } = await run('docker', ['kill', ...some(await allSidecars())]);
      return stdout !== '';
    },
    'killed relay': async (some) => {
      const killed = some(await allSidecars()).map((sidecar) =>
        run('docker', [
          'exec',
          sidecar,
          'sh',
          '-c',
          'pidof socat nft && kill -9 $(pidof socat nft)',
        ]),
      );
      return (await Promise.all(killed)).some(({ stdout }) => stdout !== '');
    },
    'killed controller': async (some) => {
      await docker(['restart', ...some([...flags.keys()])]);
      controller.child.kill('SIGKILL');
      await controller.done;
      controller = await startController('', cwd);
    },
    'daemon restart': () => labScript('engine.sh', ['restart', LAB]),
  };

  const leavesNothing = async () => {
    controller.child.kill();
    await controller.done;
    const expected = {
      [`${direct}-expose`]: 1,
      [`${direct}-${kernel}-udp`]: 1,
      hop: 2,
      alias: 2,
      [`${redirected}-redirect-80`]: 2,
    };
    for (const { id, name } of await sessions()) {
      // A label's session takes the hop when its container was slow to listen.
      expect((await sidecars(id)).length, name).toBeLessThanOrEqual(
        name.endsWith('-expose') ? 2 : expected[name]!,
      );
    }
    const tablesOfTarget = () => nft(`container:${redirected}`, 'list tables');
    expect(await tablesOfTarget()).toContain('portside');
    await ok('down', { cwd });
    await ok('stop --all');
    await run('docker', ['rm', '-f', ...squatters]);
    expect(await tablesOfTarget()).not.toContain('portside');
    expect(await rules()).toBe(rulesBefore);
    // The mark of the stopped label session goes with its container.
    expect((await holdings()).filter((item) => !item.startsWith('portside-stopped-'))).toEqual(
      before,
    );
    await docker(`rm -f ${direct}`);
    expect(JSON.parse(await ok('prune --json'))).toMatchObject({
      sessions: [],
      containers: [],
      volumes: [expect.stringContaining('stopped')],
    });
  };
  await recovers('the start');
  return { faults, recovers, answers, leavesNothing };
}

ownEngineTest(
  `every route recovers unaided from each fault, and from ${STEPS} more at random (seed ${SEED})`,
  async () => {
    const { faults, recovers, answers, leavesNothing } = await wiredUp();
    const heard = new Set<string>();
    let isOver = false;
    onTestFinished(() => void (isOver = true));
    const listening = (async () => {
      while (!isOver) for (const answer of await sleep(200).then(answers)) heard.add(answer);
    })();
    for (const [name, inflict] of Object.entries(faults)) {
      expect(await inflict((victims) => victims), name).not.toBe(false);
      await recovers(name);
    }
    const pick = seededPicker(SEED);
    // The next fault comes without waiting for the mend.
    for (let step = 1; step <= STEPS; step++) {
      await faults[pick(Object.keys(faults))]!((victims) =>
        victims.length > 0 ? [pick(victims)] : [],
      );
    }
    await recovers('the random faults');
    isOver = true;
    await listening;
    expect([...heard]).toContain('host');
    expect([...heard]).not.toContain('stranger');
    await leavesNothing();
  },
  400_000 + STEPS * 20_000,
);

import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished } from 'vitest';
import type { ConnectionInfo } from '../../src/model/api';
import { composeProject, service } from '../support/compose';
import { startController } from '../support/controller';
import {
  APP,
  asScript,
  container,
  engineSocket,
  holdings,
  idsOf,
  LAB,
  labScript,
  network,
  nft,
  ownEngineTest,
  serve,
  sessions,
  start,
  uniqueName,
} from '../support/engine';
import { watchKeeper } from '../support/keeper';
import { seededPicker } from '../support/random';
import { docker, folderWith, must, ok, portside, run, words } from '../support/run';
import { cableTo, freePort, greeting, hostServer, udpClient } from '../support/traffic';

const STEPS = Number(process.env.SOAK_STEPS ?? 4);
const SEED = Number(process.env.SOAK_SEED ?? 1);

const servers = (name: string) => [
  serve.greeting(name),
  serve.greeting(name, 81),
  serve.udpGreeting(name, 53),
  serve.page(name, 82, 'mine'),
];

/** What keeps the sessions: how to kill it and bring it back, and how to end it. */
const KEPT_BY = {
  async keeper(cwd: string) {
    const keeper = watchKeeper();
    await ok('up', { cwd });
    return {
      async kill() {
        const wasAlive = await keeper.kill();
        // A session may fail to start in the midst of other faults. The keeper must come back all the same.
        expect((await portside('up', { cwd })).stderr).toContain('Started the keeper');
        return wasAlive;
      },
      end: async () => undefined,
    };
  },
  async controller(cwd: string) {
    let controller = await startController('', cwd);
    const end = (signal?: 'SIGKILL') => (controller.child.kill(signal), controller.done);
    return {
      end,
      kill: async () => void (await end('SIGKILL'), (controller = await startController('', cwd))),
    };
  },
};

/** Sessions on each route, from flags, a file and labels, on containers and on a Compose project. */
async function wiredUp(keptBy: keyof typeof KEPT_BY) {
  const net = await network();
  const [labelled, declared, udp, composed] = [
    await freePort(),
    await freePort(),
    await freePort(),
    await freePort(),
  ];
  const [direct, hop, redirected, standIn] = ['direct', 'hop', 'redirected', 'stand-in'].map(
    uniqueName,
  ) as [string, string, string, string];
  const flags = new Map([
    [direct, `--network ${net} -l portside.expose=${labelled}:80`],
    [hop, ''],
    [redirected, `--network ${net}`],
  ]);
  for (const [name, own] of flags) await container(`--restart always ${own}`, servers(name), name);
  const project = await composeProject({
    services: {
      api: service(servers('api'), { restart: 'always' }),
      db: service(servers('db'), { restart: 'always' }),
      web: service(servers('web'), { restart: 'always' }),
    },
  });
  // Where each call may end, besides the host: until a mend, its own container has it.
  const calls = {
    [`${redirected}:80`]: redirected,
    [`${standIn}:80`]: 'host',
    'api.:80': 'api',
    'db.:80': 'db',
    'web.:80': 'web',
    [`http://${redirected}:82/mine`]: redirected,
  };
  const call = `case $to in http*) timeout 2 wget -qO- $to ;; *) socat -T 2 -u TCP:$to,connect-timeout=1 - ;; esac`;
  const callAll = `call() { ${call}; }; for to in ${Object.keys(calls).join(' ')}; do echo "$to $(call 2>/dev/null)"; done`;
  const client = await container(`--restart always --network ${net}`, [
    `while sleep 1; do ${callAll}; done &`,
  ]);
  await docker(`network connect ${project.name}_default ${client}`);
  const host = await hostServer('host');
  const declaredSessions = {
    hop: { kind: 'expose', target: hop, ports: `${declared}:80`, relay: 'haproxy' },
    alias: { kind: 'alias', target: standIn, network: net, ports: `80:${host.port}` },
  };
  const cwd = folderWith({ 'portside.yaml': JSON.stringify({ sessions: declaredSessions }) });
  const rules = () => must('nft', words('--stateless list tables'));
  const [before, rulesBefore] = [await holdings(), await rules()];
  await start(`redirect ${redirected} 80:${host.port} --relay haproxy`);
  const httpHost = await hostServer('HTTP/1.0 200 OK\r\n\r\nhost');
  await start(`redirect ${redirected} 82:${httpHost.port} --path /mine`);
  await start(`expose ${direct} ${udp}:53/udp`);
  await start(`alias ${project.target('api')} 80:${host.port}`);
  await start(`redirect ${project.target('db')} 80:${host.port}`);
  await start(`expose ${project.target('db')} ${composed}:81 --route hop`);
  if (keptBy === 'keeper') await start(`expose ${direct} ${labelled}:80`);
  const keeping = await KEPT_BY[keptBy](cwd);
  // This comes after the keeper has changed the state folder, where a connection keeps files.
  const cable = await cableTo(await engineSocket());
  const { neighbours }: ConnectionInfo = JSON.parse(
    await ok(`connect web 80:${host.port} --route tunnel --json`, {
      cwd: project.folder,
      env: { DOCKER_HOST: cable.host },
    }),
  );
  const tunnelled = neighbours.find(({ name }) => name === 'db')!;

  const flow = udpClient(udp);
  const wanted = [direct, direct, hop, 'db', 'db'];
  // A relay holds a client for 10 s while its destination restarts, and a hop has two relays.
  const patiently = (port: number, host = '127.0.0.1') => greeting(port, host, 25_000);
  const fromHost = () =>
    Promise.all([
      patiently(labelled),
      flow('?\n', 500).then((answer) => String(answer).trim()),
      patiently(declared),
      patiently(composed),
      patiently(tunnelled.ports.find(({ port }) => port === 81)!.listen, tunnelled.address!),
    ]);
  const recovers = async (message: string) => {
    const options = { timeout: 90_000, message };
    await expect
      .poll(async () => (await sessions()).map(({ state, reason }) => reason ?? state), options)
      .toEqual(Array(11).fill('ready'));
    await expect.poll(fromHost, options).toEqual(wanted);
    await expect
      .poll(() => docker(`exec ${client} sh -c`, callAll), options)
      .toBe(
        Object.keys(calls)
          .map((to) => `${to} host`)
          .join('\n'),
      );
  };

  /** Calls every path all the time. What it returns ends that, and checks each answer that came. */
  const listen = () => {
    const heard = new Set<string>();
    let isOver = false;
    onTestFinished(() => void (isOver = true));
    const calling = (async () => {
      while (!isOver) {
        (await fromHost()).forEach((answer, path) => heard.add(`${path} ${answer}`));
        await sleep(700);
      }
    })();
    return async () => {
      isOver = true;
      await calling;
      const lines = [...heard, ...(await docker(`logs ${client}`)).split('\n')];
      const right = [
        ...wanted.map((answer, path) => `${path} ${answer}`),
        ...Object.keys(calls).map((to) => `${to} host`),
      ];
      const untilMended = Object.entries(calls).map((call) => call.join(' '));
      const answered = new Set(
        lines.filter(
          (line) => / \S/.test(line) && (right.includes(line) || !untilMended.includes(line)),
        ),
      );
      expect([...answered].sort()).toEqual(right.sort());
    };
  };

  const allSidecars = () =>
    idsOf({
      label: ['portside.managed.type=sidecar'],
      status: ['running', 'paused', 'restarting'],
    });
  const squatters: string[] = [];
  // A call that has looked a name up sends its SYN again after a second, to whoever has the address by then.
  // That happens without Portside too, so the client must finish its call before a stranger comes.
  const clientFinishesCall = async () => {
    const calledSoFar = await docker(`logs ${client}`);
    await expect.poll(() => docker(`logs ${client}`), { timeout: 30_000 }).not.toBe(calledSoFar);
  };
  /** `some` picks the victims: all of them, or one at random. A fault that hits nothing gives false. */
  type Fault = (some: (victims: string[]) => string[]) => Promise<unknown>;
  const faults: Record<string, [weight: number, inflict: Fault]> = {
    'target restart': [
      12,
      (some) =>
        docker([
          'restart',
          ...some([...flags.keys(), ...['api', 'db', 'web'].map((of) => project.replica(of))]),
        ]),
    ],
    're-creation with a new address': [
      4,
      async (some) => {
        for (const name of some([...flags.keys()])) {
          await docker(`rm -f ${name}`);
          if (name === redirected) await clientFinishesCall();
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
    ],
    'killed sidecar': [
      10,
      async (some) => (await run('docker', ['kill', ...some(await allSidecars())])).stdout !== '',
    ],
    'killed relay': [
      10,
      async (some) => {
        const killed = some(await allSidecars()).map((sidecar) =>
          run('docker', [
            'exec',
            sidecar,
            'sh',
            '-c',
            'relays=$(pidof socat nft luajit haproxy) && echo $relays && kill -9 $relays',
          ]),
        );
        return (await Promise.all(killed)).some(({ stdout }) => stdout !== '');
      },
    ],
    [`killed ${keptBy}`]: [
      5,
      async (some) => {
        await docker(['restart', ...some([...flags.keys()])]);
        return keeping.kill();
      },
    ],
    'killed splitter': [
      3,
      async () =>
        (await run('sh', ['-c', 'docker kill $(docker ps -q -f name=portside-splitter)']))
          .stdout !== '',
    ],
    'cut cable': [
      4,
      async () => {
        cable.cut();
        await sleep(500);
        await cable.plugIn();
      },
    ],
    'compose up': [2, () => project.compose('up -d --wait')],
    'compose up --force-recreate': [2, () => project.compose('up -d --wait --force-recreate')],
    'compose restart': [2, () => project.compose('restart')],
    'compose down and up': [
      2,
      () => project.compose('down').then(() => project.compose('up -d --wait')),
    ],
    'daemon restart': [1, () => labScript('engine.sh', ['restart', LAB])],
  };

  const leavesNothing = async () => {
    await keeping.end();
    for (const { id, name } of await sessions()) {
      const roles = (
        await docker(
          'ps -a --filter',
          `label=portside.managed.id=${id}`,
          '--format',
          '{{.Label "portside.managed.role"}} {{.Names}}',
        )
      )
        .split('\n')
        .flatMap((line) => (line.endsWith('-leaving') ? [] : line.split(' ')[0]));
      expect(roles, name).toEqual([...new Set(roles)]);
    }
    const tablesOfTarget = () => nft(`container:${redirected}`, 'list tables');
    expect(await tablesOfTarget()).toContain('portside');
    await ok('down', { cwd });
    await ok('stop --all');
    await run('docker', ['rm', '-f', ...squatters]);
    await expect.poll(tablesOfTarget).not.toContain('portside');
    expect(await rules()).toBe(rulesBefore);
    // The mark of a stopped label session goes with its container.
    const isMark = (item: string) =>
      keptBy === 'controller' && item.startsWith('portside-stopped-');
    await expect
      .poll(async () => (await holdings()).filter((item) => !isMark(item)))
      .toEqual(before);
    await docker(`rm -f ${direct} ${client}`);
    const volumes = keptBy === 'controller' ? [expect.stringContaining('stopped')] : [];
    expect(JSON.parse(await ok('prune --json'))).toEqual({ sessions: [], containers: [], volumes });
  };
  await recovers('the start');
  return { faults, recovers, listen, leavesNothing };
}

// The two share their loop, so the short soak of every test run takes the keeper alone.
const both = ['keeper', 'controller'] as const;
for (const keptBy of both.slice(0, process.env.SOAK_STEPS ? 2 : 1)) {
  ownEngineTest(
    `under the ${keptBy}, every route recovers from each fault, and from ${STEPS} more at random (seed ${SEED})`,
    async () => {
      const { faults, recovers, listen, leavesNothing } = await wiredUp(keptBy);
      const expectNoWrongAnswer = listen();
      for (const [name, [, inflict]] of Object.entries(faults)) {
        expect(await inflict((victims) => victims), name).not.toBe(false);
        await recovers(name);
      }
      const pick = seededPicker(SEED);
      const weighted = Object.entries(faults).flatMap(([name, [weight]]) =>
        Array(weight).fill(name),
      );
      // The next fault comes without waiting for the mend.
      for (let step = 1; step <= STEPS; step++) {
        await faults[pick(weighted)]![1]((victims) => (victims[0] ? [pick(victims)] : []));
        if (step % 100 > 0) continue;
        await recovers(`step ${step}`);
        console.log(`${step} steps`);
      }
      await recovers('the random faults');
      await expectNoWrongAnswer();
      await leavesNothing();
    },
    400_000 + STEPS * 20_000,
  );
}

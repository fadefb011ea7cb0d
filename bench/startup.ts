import {
  docker,
  goals,
  interleave,
  memoryOf,
  portside,
  recipe,
  REDIS,
  ROUNDS,
  run,
  seconds,
  serve,
  table,
  type Goal,
} from './measure';

async function startAndStop(): Promise<void> {
  const expose = (name: string, line: string) => (): Promise<number> =>
    seconds(() => portside(`expose ${line} --name bench-${name}`));
  const stop = (name: string) => (): Promise<number> =>
    seconds(() => portside(`stop bench-${name}`));
  const sessions = {
    direct: 'bench-app 15101:6379',
    hop: 'bench-far 15102:6379',
    haproxy: 'bench-app 15104:6379 --relay haproxy',
    udp: 'bench-far 15105:7/udp',
    kernel: 'bench-app 15103:6379 --relay kernel',
  };
  const time: Record<string, number> = await interleave(
    {
      recipe: () => seconds(() => recipe('bench-recipe', 15100, 'bench-app', 6379)),
      'recipe stop': () => seconds(() => docker('rm -f bench-recipe')),
      ...Object.fromEntries(
        Object.entries(sessions).flatMap(([name, line]) => [
          [name, expose(name, line)],
          [`${name} stop`, stop(name)],
        ]),
      ),
    },
    2 * ROUNDS,
  );
  const memory: Record<string, number> = {};
  for (const [name, line] of Object.entries(sessions)) {
    await expose(name, line)();
    memory[name] = await memoryOf(`bench-${name}`);
    await stop(name)();
  }
  table(
    ['One port', 'Ready, s', 'Stop, s', 'Idle, MiB'],
    ['recipe', ...Object.keys(sessions)].map((name) => [
      name,
      time[name],
      time[`${name} stop`],
      memory[name],
    ]),
  );
  goals([
    ...['direct', 'hop', 'haproxy', 'udp'].map((name): Goal => [
      `Ready, ${name} / bare \`docker run -d\``,
      time[name]! / time.recipe!,
      'at most',
      1.5,
    ]),
  ]);
}

export async function commands(): Promise<void> {
  await serve('bench-app', '--network bench-net', REDIS);
  for (let index = 0; index < 50; index++) await portside(`expose bench-app ${15200 + index}:6379`);
  const time = await interleave(
    {
      node: () => seconds(() => run(process.execPath, '-e 1')),
      version: () => seconds(() => portside('--version')),
      status: () => seconds(() => portside('status')),
    },
    6 * ROUNDS,
  );
  await portside('stop --target bench-app');
  table(
    ['Command', 'ms'],
    [
      ['`node -e 1`', time.node * 1000],
      ['`--version`', time.version * 1000],
      ['`status`, 50 sessions', time.status * 1000],
    ],
  );
  goals([
    ['`--version` / `node -e 1`', time.version / time.node, 'at most', 1.5],
    ['`status` / `node -e 1`', time.status / time.node, 'at most', 5],
  ]);
}

export async function startup(): Promise<void> {
  await serve('bench-app', '--network bench-net', REDIS);
  await serve('bench-far', '', `${REDIS} socat UDP4-RECVFROM:7,fork PIPE &`);
  await startAndStop();
}

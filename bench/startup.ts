import {
  docker,
  goals,
  interleave,
  portside,
  recipe,
  REDIS,
  ROUNDS,
  run,
  seconds,
  serve,
  table,
} from './measure';

/** MiB that the engine charges to a session's sidecars. */
async function memoryOf(name: string): Promise<number> {
  const ids = (await docker(`ps -q --filter label=portside.managed.name=${name}`)).replaceAll(
    '\n',
    ' ',
  );
  const usages = (await docker(`stats --no-stream --format {{.MemUsage}} ${ids}`)).split('\n');
  return usages.reduce(
    (sum, usage) =>
      sum +
      parseFloat(usage) * (/^\S+KiB/.test(usage) ? 1 / 1024 : /^\S+GiB/.test(usage) ? 1024 : 1),
    0,
  );
}

async function startAndStop(): Promise<void> {
  const expose = (name: string, line: string) => (): Promise<number> =>
    seconds(() => portside(`expose ${line} --name bench-${name}`));
  const stop = (name: string) => (): Promise<number> =>
    seconds(() => portside(`stop bench-${name}`));
  const sessions = {
    direct: 'bench-app 15101:6379',
    hop: 'bench-far 15102:6379',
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
    ['Direct ready / bare `docker run -d`', time.direct! / time.recipe!, 'at most', 2],
    ['Hop ready / bare `docker run -d`', time.hop! / time.recipe!, 'at most', 3],
    ['Idle session, MiB', Math.max(...Object.values(memory)), 'at most', 4],
  ]);
}

async function commands(): Promise<void> {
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
  await serve('bench-far', '', REDIS);
  await startAndStop();
  await commands();
}

export async function ranges(): Promise<void> {
  await serve('bench-app', '--network bench-net', '');
  for (const [route, flags] of [
    ['hop', ''],
    ['kernel', '--relay kernel'],
  ]) {
    const results = [];
    for (const size of [100, 1000]) {
      const ready = await seconds(() =>
        portside(`expose bench-app 16001-${16000 + size} --name bench-range ${flags}`),
      );
      const memory = await memoryOf('bench-range');
      results.push({
        size,
        ready,
        memory,
        stop: await seconds(() => portside('stop bench-range')),
      });
    }
    table(
      [`Ports, ${route}`, 'Ready, s', 'Stop, s', 'Idle, MiB'],
      results.map(({ size, ready, stop, memory }) => [String(size), ready, stop, memory]),
    );
    goals([
      [`1000 / 100 ports, ${route}, time`, results[1]!.ready / results[0]!.ready, 'at most', 10],
      [
        `1000 / 100 ports, ${route}, memory`,
        results[1]!.memory / results[0]!.memory,
        'at most',
        10,
      ],
    ]);
  }
}

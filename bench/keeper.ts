import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { pings } from './clients';
import {
  docker,
  goals,
  idleCost,
  interleave,
  keeperPid,
  portside,
  recipe,
  REDIS,
  seconds,
  serve,
  table,
  temporaryFolder,
  until,
  type Goal,
} from './measure';

const NET = '--network bench-net';

/** From the container's start, by the engine's own record, to the first answer through its session. */
async function untilAnswer(
  name: string,
  port: number,
  disturb: () => Promise<unknown>,
): Promise<number> {
  await docker(`stop ${name}`);
  await sleep(1000);
  const answeredAt = until(() => pings(port, 50)).then(() => Date.now());
  await disturb();
  const at = await answeredAt;
  const startedAt = await docker(`inspect -f {{.State.StartedAt}} ${name}`);
  await sleep(1000);
  return (at - Date.parse(startedAt)) / 1000;
}

async function measure(folder: string): Promise<void> {
  await serve('bench-app', NET, REDIS);
  // Each redirected container serves nothing itself, so an answer on its port has come through the session.
  const targets = {
    hop: { flags: '', script: REDIS, line: 'expose bench-hop 15310:6379', port: 15310 },
    redirect: {
      flags: `${NET} -p 127.0.0.1:15311:80`,
      script: '',
      line: 'redirect bench-redirect 80:6379 --to bench-app',
      port: 15311,
    },
  };
  const subjects: Record<string, () => Promise<number>> = {};
  for (const [route, { flags, script, line, port }] of Object.entries(targets)) {
    const name = `bench-${route}`;
    await serve(name, flags, script);
    await portside(line);
    subjects[`${route}, restarted`] = () => untilAnswer(name, port, () => docker(`start ${name}`));
    subjects[`${route}, re-created`] = () =>
      untilAnswer(name, port, () => docker(`rm ${name}`).then(() => serve(name, flags, script)));
  }
  for (let port = 15320; port < 15328; port++) await portside(`expose bench-app ${port}:6379`);
  const { bare, ...times } = await interleave({
    ...subjects,
    bare: async () => {
      const time = await seconds(() => recipe('bench-recipe', 15300, 'bench-app', 6379));
      await docker('rm -f bench-recipe');
      return time;
    },
  });
  const { memory, cpu } = await idleCost(keeperPid(folder));
  await portside('stop --all');
  const exit = await seconds(() =>
    until(async () => !readdirSync(folder).some((name) => name.endsWith('.json'))),
  );

  const mends = Object.entries<number>(times);
  table(
    ['Target', 'First answer, s', 'To a bare `docker run -d`'],
    mends.map(([name, time]) => [name, time, time / bare]),
  );
  goals([
    ...mends.map(([name, time]): Goal => [`${name}, s`, time, 'at most', 1]),
    ['Idle keeper, MiB', memory, 'at most', 60],
    ['Idle keeper, % of a core', cpu, 'at most', 0.5],
    ['Exit after the last session, s', exit, 'at most', 10],
  ]);
}

export async function keeper(): Promise<void> {
  if (!process.env.PORTSIDE_TEST_LAB)
    return console.log('\nSkipped: a keeper acts on a whole engine, so this needs a private one.');
  const home = temporaryFolder();
  Object.assign(process.env, { PORTSIDE_KEEPER: '1', XDG_STATE_HOME: home });
  try {
    await measure(join(home, 'portside'));
  } finally {
    process.env.PORTSIDE_KEEPER = '0';
  }
}

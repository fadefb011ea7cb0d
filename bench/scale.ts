import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { pings } from './clients';
import {
  CLI,
  docker,
  goals,
  idleCost,
  interleave,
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

/** Each clock starts when the Docker command returns, and stops at the first answer. */
function reactions(): Promise<Record<'bare' | 'label' | 'mend', number>> {
  // A call that comes while the port is being published hangs for a second, so none waits long.
  const answer = (port: number): Promise<number> => seconds(() => until(() => pings(port, 50)));
  const settle = (): Promise<void> => sleep(1500);
  return interleave({
    bare: async () => {
      const time = await seconds(() => recipe('bench-recipe', 15300, 'bench-app', 6379));
      await docker('rm -f bench-recipe').then(settle);
      return time;
    },
    label: async () => {
      const time = await serve(
        'bench-label',
        '--network bench-net -l portside.expose=15301:6379',
        REDIS,
      ).then(() => answer(15301));
      await docker('rm -f bench-label').then(settle);
      return time;
    },
    mend: async () => {
      const time = await docker('restart bench-far').then(() => answer(15302));
      await settle();
      return time;
    },
  });
}

async function measure(
  size: number,
  file: string,
): Promise<Record<'again' | 'memory' | 'cpu' | 'bare' | 'label' | 'mend', number>> {
  const expose = (target: string, port: number): object => ({
    kind: 'expose',
    target,
    ports: `${port}:6379`,
  });
  const direct = Array.from({ length: size - 1 }, (_, index) => [
    `bench-${index}`,
    expose('bench-app', 15400 + index),
  ]);
  writeFileSync(
    file,
    JSON.stringify({
      name: 'bench',
      sessions: { ...Object.fromEntries(direct), 'bench-hop': expose('bench-far', 15302) },
    }),
  );
  await portside(`up -f ${file}`);
  const { again } = await interleave({ again: () => seconds(() => portside(`up -f ${file}`)) });

  const controller = spawn(process.execPath, [CLI, 'controller', '-f', file], { stdio: 'ignore' });
  try {
    return { again, ...(await idleCost(controller.pid!)), ...(await reactions()) };
  } finally {
    controller.kill();
    await once(controller, 'exit');
    await portside(`down -f ${file}`);
  }
}

export async function scale(): Promise<void> {
  if (!process.env.PORTSIDE_TEST_LAB)
    return console.log(
      '\nSkipped: a controller acts on a whole engine, so this needs a private one.',
    );
  await serve('bench-app', '--network bench-net', REDIS);
  await serve('bench-far', '', REDIS);
  const file = join(temporaryFolder(), 'portside.yaml');
  const results = { 10: await measure(10, file), 100: await measure(100, file) };
  table(
    [
      'Sessions',
      'Unchanged `up`, s',
      'Controller, MiB',
      'Controller, % of a core',
      'Bare run, s',
      'Label, s',
      'Repair, s',
    ],
    Object.entries(results).map(([size, r]) => [
      size,
      r.again,
      r.memory,
      r.cpu,
      r.bare,
      r.label,
      r.mend,
    ]),
  );
  goals([
    ['Unchanged `up`, 100 / 10', results[100].again / results[10].again, 'at most', 10],
    ...Object.entries(results).flatMap(([size, r]): Goal[] => [
      [`Idle controller at ${size}, MiB`, r.memory, 'at most', 100],
      [`Idle controller at ${size}, % of a core`, r.cpu, 'at most', 1],
      [`Label / bare run at ${size}`, r.label / r.bare, 'at most', 2],
      [`Repair / bare run at ${size}`, r.mend / r.bare, 'at most', 2],
    ]),
  ]);
}

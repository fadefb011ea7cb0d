import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { load, startNginx } from './http';
import {
  addressOf,
  APP,
  docker,
  goals,
  interleave,
  labProgram,
  portside,
  recipe,
  seconds,
  SIDECAR,
  table,
  temporaryFolder,
  until,
  type Goal,
} from './measure';

const PORTS = { caddy: 15400, one: 15401, many: 15402 };
const NAMES = 100;
const SERVICES = 10;

async function rateGoals(): Promise<Goal[]> {
  await startNginx('bench-app');
  const folder = temporaryFolder();
  const site = `http://bench-0.localhost:${PORTS.caddy} {\nbind 127.0.0.1\nreverse_proxy ${await addressOf('bench-app')}:80\n}`;
  writeFileSync(join(folder, 'Caddyfile'), `{\nadmin off\n}\n${site}\n`);
  const caddy = spawn(labProgram('caddy'), ['run'], {
    cwd: folder,
    env: { HOME: folder },
    stdio: 'ignore',
  });
  try {
    const serve = (name: string, label: number, port: number): Promise<string> =>
      portside(`serve bench-app 80 --as bench-${label} --port ${port} --name bench-${name}`);
    await serve('one', 0, PORTS.one);
    // HAProxy looks through its servers in order, so the name that is called comes last.
    for (let label = NAMES - 1; label >= 0; label--)
      await serve(`many-${label}`, label, PORTS.many);
    const rate = (port: number) => async (): Promise<number> =>
      (await load(`127.0.0.1:${port}`, '-D 2 -H :authority:bench-0.localhost')).rate;
    await until(() => rate(PORTS.caddy)().then(Boolean, () => false));
    const rates = await interleave({
      caddy: rate(PORTS.caddy),
      one: rate(PORTS.one),
      many: rate(PORTS.many),
    });
    table(
      ['To nginx, through', 'Requests/s'],
      [
        ['Caddy', rates.caddy],
        ['One name', rates.one],
        [`One of ${NAMES} names`, rates.many],
      ],
    );
    return [
      ['One name / Caddy', rates.one / rates.caddy, 'at least', 1.5],
      [`${NAMES} names / one`, rates.many / rates.one, 'at least', 0.9],
    ];
  } finally {
    caddy.kill();
    await portside('stop --target bench-app');
  }
}

async function startGoal(): Promise<Goal> {
  const web = { image: APP, init: true, command: 'httpd -f' };
  const services = Object.fromEntries(
    Array.from({ length: SERVICES }, (_, at) => [`web${at}`, web]),
  );
  const path = join(temporaryFolder(), 'compose.yaml');
  writeFileSync(path, JSON.stringify({ name: 'bench-serve', services }));
  await docker(`compose -f ${path} up -d`);
  // Portside watches a younger container for more ports, which is a wait and no work.
  await sleep(15_000);
  const sidecars = Object.keys(services).map((name) => `bench-serve-${name}`);
  const timed =
    (start: () => Promise<unknown>, stop: () => Promise<unknown>) => (): Promise<number> =>
      seconds(start).finally(stop);
  const time = await interleave({
    bare: timed(
      () => recipe('bench-recipe', 15100, 'bench-app', 80),
      () => docker('rm -f bench-recipe'),
    ),
    sidecars: timed(
      () =>
        Promise.all(
          sidecars.map((name) =>
            docker(
              `run -d --name ${name} --network container:${name}-1 --entrypoint sleep ${SIDECAR} 60`,
            ),
          ),
        ),
      () => docker(`rm -f ${sidecars.join(' ')}`),
    ),
    serve: timed(
      () => portside('serve -p bench-serve'),
      () => portside('stop -p bench-serve'),
    ),
  });
  table(
    ['The start', 's'],
    [
      ['A bare `docker run -d`', time.bare],
      [`${SERVICES} of them at once, each in a service's network`, time.sidecars],
      [`\`serve\` for ${SERVICES} services`, time.serve],
    ],
  );
  return [`The start for ${SERVICES} services / bare`, time.serve / time.bare, 'at most', 5];
}

export async function serve(): Promise<void> {
  goals([...(await rateGoals()), await startGoal()]);
}

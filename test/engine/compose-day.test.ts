import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { composeProject, service } from '../support/compose';
import { startController } from '../support/controller';
import {
  addressOf,
  container,
  fetchFrom,
  holdings,
  network,
  refused,
  serve,
  sessions,
  sidecars,
  start,
  tidyTest,
} from '../support/engine';
import { pathWithPortside } from '../support/examples';
import { watchKeeper, withoutKeeper } from '../support/keeper';
import { docker, ok, run, words } from '../support/run';
import { freePort, greeting, hostServer } from '../support/traffic';

const healthy = {
  healthcheck: { test: ['CMD', 'socat', '-u', 'TCP:127.0.0.1:80', '-'], interval: '1s' },
};
const COMMANDS = [
  'up -d --wait',
  'up -d --wait --force-recreate',
  'restart',
  'down',
  'up -d --wait',
];

for (const [kind, keptBy] of [
  ['expose', 'keeper'],
  ['redirect', 'keeper'],
  ['alias', 'keeper'],
  ['alias', 'controller'],
]) {
  tidyTest(
    `Compose's commands succeed around ${kind}, under the ${keptBy}, and all callers reach one place`,
    async () => {
      if (keptBy === 'keeper') watchKeeper();
      else await startController();
      const project = await composeProject({
        services: {
          api: service([serve.greeting('container')], {
            ...healthy,
            networks: { default: {}, back: { aliases: ['api.internal'] } },
          }),
          web: service([], {
            networks: ['default', 'back'],
            depends_on: { api: { condition: 'service_healthy' } },
          }),
        },
        networks: { back: { internal: true } },
      });
      const [api, web, host] = [
        project.target('api'),
        project.replica('web'),
        await hostServer('host'),
      ];
      const exposed =
        kind === 'expose'
          ? [await start(`expose ${api} :80`), await start(`expose ${api} :80 --route hop`)]
          : [];
      if (kind !== 'expose') await start(`${kind} ${api} 80:${host.port}`);
      const answers = async () => {
        if (kind === 'expose') return Promise.all(exposed.map(({ port }) => greeting(port)));
        // Each address of each name, since a caller may take any.
        const script =
          'for address in $(for name in api. api.internal.; do nslookup -type=a $name; done | sed -n "s/^Address: \\([0-9.]*\\)$/\\1/p"); do socat -T 2 -u TCP:$address:80,connect-timeout=2 - || echo none; done';
        return [...new Set((await docker(`exec ${web} sh -c`, script)).split('\n'))];
      };
      for (const command of COMMANDS) {
        await project.compose(command);
        if (command === 'down') continue;
        await expect
          .poll(async () => (await sessions()).every(({ state }) => state === 'ready'), {
            message: command,
          })
          .toBe(true);
        await expect
          .poll(answers, { message: command })
          .toEqual(kind === 'expose' ? ['container', 'container'] : ['host']);
      }
      await ok('stop --all');
      expect(await fetchFrom(web, 'api:80')).toBe('container');
    },
    240_000,
  );
}

tidyTest(
  'without nft, or beside a port that it needs, a service that returns is stopped again',
  async () => {
    watchKeeper();
    const [net, port] = [await network(), await freePort()];
    const plain = await container(`--network ${net}`, [serve.greeting('container')]);
    const published = await container(`--network ${net} -p ${port}:${port}`, [
      serve.greeting('container', port),
    ]);
    await start(`alias ${plain} 80:3000 --image portside-test-socat-1.7`);
    expect((await start(`alias ${published} ${port}`)).stderr).toMatch(
      /While your process has host port.*`portside redirect`/,
    );
    await docker(`start ${plain} ${published}`);
    await expect
      .poll(() => docker(`inspect -f {{.State.Running}} ${plain} ${published}`))
      .toBe('false\nfalse');
    await expect
      .poll(async () => (await sessions()).map(({ state }) => state))
      .toEqual(['ready', 'ready']);
  },
);

test('a hop holds no network, and its clients look local only where they must, which it says', async () => {
  const peer = (port: number, address: string) =>
    `socat TCP-LISTEN:${port},bind=${address},fork,reuseaddr SYSTEM:'echo $$SOCAT_PEERADDR' &`;
  const project = await composeProject({
    services: {
      db: service([
        peer(80, '0.0.0.0'),
        peer(81, '127.0.0.1'),
        serve.redis.replace('--protected-mode no', '--port 82'),
      ]),
    },
  });
  const [db, net] = [project.target('db'), `${project.name}_default`];
  const open = await start(`expose ${db} :80 :82 --route hop`);
  expect([await greeting(open.port), open.stderr.replace(/^Started the keeper.*\n/, '')]).toEqual([
    await addressOf(project.replica('db'), net),
    '',
  ]);
  expect(await greeting(open.ports[1]!.listen)).toMatch(/^-DENIED/);
  const closed = await start(`expose ${db} :81`);
  expect([await greeting(closed.port), closed.stderr]).toEqual([
    '127.0.0.1',
    expect.stringContaining('db sees every client of port 81 as local'),
  ]);
  await refused(`expose ${db} :81 --route direct`, /cannot take the direct route/);
  await refused(`expose ${db} :80 --route hop --relay kernel`, /cannot cross the hop/);
  await refused(`expose ${db} :80 --route hpo`, /not one of direct, hop/);

  const early = await start(`expose ${db} :83 --route direct`);
  expect(await ok(`status ${early.id}`)).toMatch(/Route +direct/);
  await ok(`stop ${early.id}`);
  await project.compose('down');
  expect(await docker('network ls --format {{.Name}}')).not.toContain(net);
});

tidyTest(
  'as a provider, it aliases a service on up, follows its options, and goes with down',
  async () => {
    // The keeper would divert the leftover container that Compose starts, and so add a sidecar.
    withoutKeeper();
    const [first, second] = [await hostServer('first'), await hostServer('second')];
    const [before, published] = [await holdings(), await freePort()];
    const project = await composeProject({
      services: {
        api: service([serve.greeting('container')], { ports: [`${published}:80`] }),
        web: service([], { depends_on: ['api'] }),
      },
    });
    const compose = (line: string, options: object) => {
      const services = {
        api: { provider: { type: 'portside', options }, environment: { WEB: 'web:8000' } },
        web: service([serve.greeting('web', 8000)], { depends_on: ['api'] }),
      };
      writeFileSync(
        join(project.folder, 'compose.yaml'),
        JSON.stringify({ name: project.name, services }),
      );
      return run('docker', ['compose', ...words(line)], {
        cwd: project.folder,
        env: { PATH: pathWithPortside() },
      });
    };
    const succeeds = async (line: string, options: object) => {
      const { status, stderr } = await compose(line, options);
      expect(status, stderr).toBe(0);
    };
    const answer = (port = 80) => fetchFrom(project.replica('web'), `api:${port}`);
    const one = { ports: `80:${first.port}` };
    await succeeds('up -d --wait', one);
    expect([await answer(), await greeting(published)]).toEqual(['first', 'first']);
    const [session] = await sessions();
    expect(session).toMatchObject({
      name: 'api',
      kind: 'alias',
      source: 'compose',
      set: project.name,
      state: 'ready',
    });
    const made = await sidecars(session!.id);
    await succeeds('up -d --wait', one);
    const connected = await ok('connect api --env-file api.env --json', { cwd: project.folder });
    const { address } = JSON.parse(connected).neighbours[0];
    expect(readFileSync(join(project.folder, 'api.env'), 'utf8')).toContain(`WEB=${address}:8000`);
    expect([await greeting(8000, address), await answer()]).toEqual(['web', 'first']);
    await ok('disconnect', { cwd: project.folder });
    expect(await sidecars(session!.id)).toEqual(made);
    await refused(`retarget ${project.name}/api example.com`, /declared in a Compose file/);

    expect(await compose('up -d', { ports: '80:99999' })).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('out of range'),
    });
    expect((await compose('up -d', { port: '80' })).stderr).toContain('"ports" is missing');
    expect(await answer()).toBe('first');
    await succeeds('up -d', { ports: [`80:${second.port}`, `81:${first.port}`], capture: true });
    expect([await answer(), await answer(81)]).toEqual(['second', 'first']);

    await succeeds('down -t 0', one);
    // Compose removes no container of a service that has a provider.
    expect((await holdings()).filter((item) => !before.includes(item))).toEqual([
      `${project.replica('api')}:exited`,
    ]);
    expect((await compose('up -d', { ports: `80:${published}` })).stderr).toContain(
      `docker rm -f ${project.replica('api')}`,
    );
    await docker(`rm ${project.replica('api')}`);
    await succeeds('up -d --wait', one);
    expect(await answer()).toBe('first');
    await succeeds('down -t 0', one);
    expect(await holdings()).toEqual(before);
  },
  240_000,
);

import { appendFileSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import type { ConnectionInfo } from '../../src/model/api';
import { composeProject, service } from '../support/compose';
import {
  fetchFrom,
  holdings,
  inspect,
  refused,
  serve,
  sessions,
  tidyTest,
} from '../support/engine';
import { Portside } from '../support/library';
import { CLI, folderWith, must, ok, portside, words, type Options } from '../support/run';
import { freePort, greeting, hostServer } from '../support/traffic';

const at = ({ neighbours }: ConnectionInfo, name: string) => {
  const { address, ports } = neighbours.find((each) => each.name === name)!;
  return greeting(ports[0]!.listen, address!);
};

tidyTest(
  'connect lasts until disconnect, keeps its addresses, and overwrites only its own file',
  async () => {
    const port = await freePort();
    const shop = await composeProject({
      services: {
        api: service([serve.greeting('container', port)], {
          environment: {
            URL: 'postgres://postgres:pw@postgres/x',
            POSTGRES_USER: 'postgres',
            ODD: "it's $$HOME",
          },
        }),
        postgres: service([serve.greeting('postgres', 5432)]),
        pool: service([serve.greeting('$$(hostname)', 8000)], { scale: 2 }),
      },
    });
    const [cwd, before] = [shop.folder, await holdings()];
    const connect = async (line: string, options: Options = { cwd }): Promise<ConnectionInfo> =>
      JSON.parse(await must(CLI, words(`connect ${line} --json`), options));
    const [first, twin] = await Promise.all([connect('api --env-file api.env'), connect('api')]);
    expect(twin).toEqual(first);
    expect(await at(first, 'postgres')).toBe('postgres');
    for (const replica of [shop.replica('pool'), shop.replica('pool', 2)])
      expect(await at(first, replica)).toBe((await inspect(replica)).Config.Hostname);
    await hostServer('host', { port });
    expect(await fetchFrom(shop.replica('postgres'), `api:${port}`)).toBe('host');

    const file = join(cwd, 'api.env');
    const { address } = first.neighbours.find(({ name }) => name === 'postgres')!;
    expect(statSync(file).mode & 0o777).toBe(0o600);
    expect(await must('sh', ['-c', `. ${file}; echo "$URL $POSTGRES_USER $ODD"`])).toBe(
      `postgres://postgres:pw@${address}/x postgres it's $HOME`,
    );
    await connect('api --env-file api.env');
    appendFileSync(file, 'MINE=1\n');
    for (const name of ['api.env', 'compose.yaml']) {
      const text = readFileSync(join(cwd, name), 'utf8');
      await refused(`connect api --env-file ${name}`, /exists, and is not as Portside wrote it/, {
        cwd,
      });
      expect(readFileSync(join(cwd, name), 'utf8')).toBe(text);
    }

    await shop.compose('up -d --force-recreate -t 0 api postgres');
    await expect.poll(() => at(first, 'postgres')).toBe('postgres');
    await expect.poll(() => fetchFrom(shop.replica('postgres'), `api:${port}`)).toBe('host');
    await refused('disconnect apo', /Did you mean "api"/, { cwd });
    expect(await ok('disconnect', { cwd })).toMatch(
      /Stopped .*@1\/api.*\nStopped .*@1\/neighbours/,
    );
    await expect.poll(holdings).toEqual(before);

    const table = await ok('connect', {
      cwd: folderWith(),
      env: { COMPOSE_FILE: join(cwd, 'compose.yaml') },
    });
    expect(table).toMatch(
      new RegExp(`^postgres +${address} +5432 +${shop.replica('postgres')}$`, 'm'),
    );
    await ok(`disconnect -p ${shop.name}`);
    await expect.poll(holdings).toEqual(before);
  },
  240_000,
);

tidyTest('the library connects, and disposal ends it', async () => {
  const shop = await composeProject({ services: { db: service([serve.greeting('db', 5432)]) } });
  const before = await holdings();
  const connection = await new Portside().connect(undefined, undefined, { project: shop.name });
  const { DB_HOST, DB_PORT } = connection.environment;
  expect([DB_PORT, await greeting(5432, DB_HOST)]).toEqual(['5432', 'db']);
  expect((await portside(`disconnect -p ${shop.name}`)).stderr).toMatch(
    /stays, for the command or program/,
  );
  await connection[Symbol.asyncDispose]();
  expect(await holdings()).toEqual(before);
  await expect(new Portside().connect('dc', [], { project: shop.name })).rejects.toMatchObject({
    code: 'NOT_FOUND',
  });
});

tidyTest('disconnect remembers a service whose port is still taken, until it is back', async () => {
  const port = await freePort();
  const api = service([serve.greeting('container', port)], {
    ports: [`127.0.0.1:${port}:${port}`],
  });
  const shop = await composeProject({ services: { api } });
  const cwd = shop.folder;
  await ok(`connect api ${port}`, { cwd });
  const mine = await hostServer('mine', { port });
  await refused(
    'disconnect',
    /cannot start .*api-1 again: .*\n.*stays\. Free the port.*portside stop \S+@1\/api/,
    { cwd },
  );
  const left = await sessions();
  expect(left.map(({ name }) => name)).toEqual(['api']);
  mine.close();
  await ok(`stop ${left[0]!.set}/api`);
  await expect.poll(() => greeting(port)).toBe('container');
  expect(await sessions()).toEqual([]);
});

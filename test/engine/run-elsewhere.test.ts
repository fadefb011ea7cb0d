// The `run` example, where the engine is in a VM or on a server.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { macWithDesktop } from '../support/desktop';
import { holdings, labScript, ownEngineTest, secondEngine } from '../support/engine';
import { runningShop, shopFolder, tagStackStandIns, tagStandIns } from '../support/examples';
import { runPage } from '../support/pages';
import { apiOverSsh, apiOverTls } from '../support/remote';
import {
  background,
  CLI,
  folderWith,
  portsideInBackground,
  ROOT,
  run,
  words,
} from '../support/run';

const EXAMPLE = 'compose-examples/run';
const ON_THE_HOST = /^api on the host: PostgreSQL says 42, Redis counts \d+$/;

ownEngineTest(
  'on a Mac with Docker Desktop, the example works, neighbours have their real ports, and an idle run creates nothing',
  async () => {
    await tagStackStandIns();
    const mac = await macWithDesktop();
    const before = await holdings();
    await runPage(EXAMPLE, { enter: mac.enter });
    expect(await holdings()).toEqual(before);

    const cwd = await runningShop();
    const line = `echo $$; exec ${CLI} run api -- node server.mjs`;
    const [program, ...args] = [...mac.enter(cwd), 'sh', '-c', line];
    const running = background(program!, args);
    await expect
      .poll(async () => (await mac.shell('curl -s -m 3 127.0.0.1:8080')).stdout)
      .toMatch(ON_THE_HOST);
    expect((await mac.shell('redis-cli -h 127.0.0.1 -p 6379 ping')).stdout).toBe('PONG');
    expect(running.output().stderr).toContain('The names work in Node and Python.');

    // For half a minute after a change, it still looks for new ports, with pauses of up to 16 s.
    const createdMeanwhile = async () => {
      const start = mac.containersCreated();
      await sleep(20_000);
      return mac.containersCreated() - start;
    };
    await expect.poll(createdMeanwhile, { timeout: 110_000 }).toBe(0);
    await mac.shell(`kill ${running.output().stdout}`);
    expect((await running.done).status).toBe(143);
    expect((await mac.shell('curl -s 127.0.0.1:8080')).stdout).toMatch(/^api in its container/);

    const filtered = `echo $$; exec ${CLI} run api --header x-dev:one -- node server.mjs`;
    const shared = background(program!, [...args.slice(0, -1), filtered]);
    const page = async (flags = '') => (await mac.shell(`curl -s ${flags} 127.0.0.1:8080`)).stdout;
    await expect.poll(() => page('-H x-dev:one')).toMatch(ON_THE_HOST);
    expect(await page()).toMatch(/^api in its container/);
    await mac.shell(`kill ${shared.output().stdout}`);
    await shared.done;
    await expect.poll(async () => (await holdings()).join()).not.toContain('portside');
  },
  300_000,
);

ownEngineTest(
  'with only the API of a server in reach, the example works over TLS and over ssh, with no Compose file here',
  async () => {
    const server = await secondEngine();
    await labScript('images.sh', ['node', 'postgres'], server);
    await tagStandIns(server.docker);
    await server.docker('tag portside-test-node node:22-alpine');
    await server.docker('tag portside-test-postgres postgres:15');
    await server.docker(`compose --project-directory ${shopFolder()} up -d --wait`);
    const page = () => server.inside('curl -s -m 3 127.0.0.1:8080').catch(String);
    const cwd = folderWith();
    for (const file of ['server.mjs', 'package.json'])
      cpSync(join(ROOT, EXAMPLE, file), join(cwd, file));
    expect((await run('curl', words(`-s -m 3 ${server.address}:8080`))).stdout).toBe('');

    const ssh = await apiOverSsh(server);
    ssh.trust();
    for (const env of [await apiOverTls(server), ssh.env]) {
      await expect.poll(page).toMatch(/^api in its container: PostgreSQL says 42/);
      const running = portsideInBackground('run -p shop api -- npm run dev', { cwd, env });
      await expect.poll(page, { message: env.DOCKER_HOST }).toMatch(ON_THE_HOST);
      running.child.kill();
      await running.done;
      expect(await page()).toMatch(/^api in its container/);
      expect(await server.docker('ps -aq --filter label=portside.managed.owner')).toBe('');
    }
  },
  240_000,
);

import { chmodSync, cpSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { holdings, tidyTest, uniqueName } from '../support/engine';
import { tagStackStandIns } from '../support/examples';
import { runPage } from '../support/pages';
import { background, folderWith, must, ROOT, run, words } from '../support/run';
import { freePort, hostServer } from '../support/traffic';
import { withoutRoot } from '../support/user';

tidyTest('the run example does what its README says', async () => {
  await tagStackStandIns();
  const before = await holdings();
  await runPage('compose-examples/run');
  expect(await holdings()).toEqual(before);
});

tidyTest(
  'without root, two checkouts run side by side, by names and by rewriting, through a restart, and hosts in Node or Python code work where unshare fails',
  async () => {
    await tagStackStandIns();
    const { home, cli } = await withoutRoot();
    const checkout = async (flags: string) => {
      const [cwd, port] = [join(home, uniqueName('shop')), await freePort()];
      cpSync(join(ROOT, 'compose-examples/run'), cwd, { recursive: true });
      const compose = (line: string) =>
        must('docker', words(`compose ${line}`), { cwd, env: { WEB_PORT: String(port) } });
      onTestFinished(async () => void (await compose('down -v -t 0')));
      await compose('up -d --wait');
      const [program, ...args] = [...cli, ...words(`run api ${flags} -- node server.mjs`)];
      const running = background(program!, args, { cwd });
      const page = async () => (await run('curl', ['-s', '-m', '3', `127.0.0.1:${port}`])).stdout;
      await expect.poll(page).toMatch(/^api on the host: PostgreSQL says 42, Redis counts \d+$/);
      return { ...running, compose, page, cwd };
    };
    const [named, rewritten] = await Promise.all([
      checkout(''),
      checkout('3000:3001 --no-names --verbose'),
    ]);
    expect(named.output().stderr).toMatch(
      /^Calls to api:3000 reach your command on port 3000\.\nYour command can reach cache:6379, db:5432, web:80\.$/m,
    );
    expect(named.output().stderr).not.toMatch(/Rewrote/);
    expect(rewritten.output().stderr).toMatch(/Rewrote DATABASE_URL: db:5432 -> 127\.[\d.]+:5432/);

    const count = async ({ page }: typeof named) => Number(/\d+$/.exec(await page()));
    const before = await count(rewritten);
    for (let visits = 0; visits < 3; visits++) await named.page();
    expect(await count(rewritten)).toBe(before + 1);

    for (const { compose, page } of [named, rewritten]) {
      await compose('restart -t 1');
      await expect.poll(page).toMatch(/^api on the host: PostgreSQL says 42/);
    }
    named.child.kill();
    expect((await named.done).status).toBe(143);
    expect(await named.page()).toMatch(/^api in its container/);
    expect(await rewritten.page()).toMatch(/^api on the host/);

    // A stranger has Redis's port, so that one has to move.
    rewritten.child.kill();
    await rewritten.done;
    const stranger = await hostServer('stranger', { port: 6379, host: '0.0.0.0' });
    const refusing = folderWith();
    writeFileSync(join(refusing, 'unshare'), '#!/bin/sh\nexit 1\n', { mode: 0o755 });
    chmodSync(refusing, 0o755);
    const source = readFileSync(join(named.cwd, 'server.mjs'), 'utf8')
      .replace('env.DATABASE_URL', "'postgres://postgres@db/postgres'")
      .replace('env.REDIS_PORT, env.REDIS_HOST', "6379, 'cache'");
    writeFileSync(join(named.cwd, 'in-code.mjs'), source);
    for (const command of ['node in-code.mjs', 'python3 server.py']) {
      const line = `run api --unset DATABASE_URL --unset REDIS_HOST ${command}`;
      const [program, ...args] = [...cli, ...words(line)];
      const env = { PATH: `${refusing}:${dirname(process.execPath)}:/usr/bin:/bin` };
      const running = background(program!, args, { cwd: named.cwd, env });
      await expect
        .poll(named.page)
        .toMatch(/^api on the host: PostgreSQL says 42, Redis counts \d+$/);
      expect(running.output().stderr).toContain('The names work in Node and Python.');
      running.child.kill();
      await running.done;
    }
    expect(stranger.connections()).toBe(0);
  },
  240_000,
);

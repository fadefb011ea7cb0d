import { chmodSync, existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { composeProject, service } from '../support/compose';
import { runShell } from '../support/connection';
import { fetchFrom, holdings, ownEngineTest, serve, sessions, tidyTest } from '../support/engine';
import { watchKeeper, withoutKeeper } from '../support/keeper';
import { background, CLI, docker, folderWith, must, ok, portside, words } from '../support/run';
import { freePort } from '../support/traffic';
import { withoutRoot } from '../support/user';

/** A project whose service has a file that `run` must copy. */
async function shopWithSecret() {
  const port = await freePort();
  const shop = await composeProject({
    services: {
      api: service([serve.greeting('container', port)], {
        environment: { KEY_FILE: '/etc/key' },
        configs: [{ source: 'key', target: '/etc/key' }],
      }),
      web: service([serve.greeting('web', 8000)]),
    },
    configs: { key: { content: 'sesame' } },
  });
  return { ...shop, callApi: () => fetchFrom(shop.replica('web'), `api:${port}`) };
}

const removeSidecars = async () =>
  docker('rm -f', ...(await docker('ps -aq --filter label=portside.managed.id')).split('\n'));

tidyTest(
  'with no keeper, status tells of a killed run, and prune undoes it and its secrets',
  async () => {
    withoutKeeper();
    const shop = await shopWithSecret();
    const [env, before] = [{ XDG_STATE_HOME: folderWith() }, await holdings()];
    const start = async (flags: string) => {
      const shell = await runShell(`api ${flags}`, shop.folder, env);
      const copy = await shell.ask('echo $KEY_FILE');
      const kill = () => (shell.child.kill('SIGKILL'), shell.end());
      expect(existsSync(copy)).toBe(true);
      return { ...shell, copy, kill };
    };

    for (const flags of ['', '--stop']) {
      const killed = await start(flags);
      await killed.kill();
      const orphan = { state: 'broken', reason: expect.stringContaining('killed') };
      expect(await sessions()).toMatchObject([orphan, orphan]);
      expect((await portside('status')).stderr).toContain('run `portside prune`');
      await ok('prune', { env });
      await expect.poll(shop.callApi).toBe('container');
      expect(existsSync(killed.copy)).toBe(false);
      expect(await holdings()).toEqual(before);
    }

    // The second takes the first one's place, and the first must leave its secrets and sessions alone.
    const first = await start('');
    // Its own loop would repair a session of which only some sidecars have gone.
    first.child.kill('SIGSTOP');
    await removeSidecars().finally(() => first.child.kill('SIGCONT'));
    const second = await start('');
    await first.end();
    expect([existsSync(first.copy), existsSync(second.copy)]).toEqual([false, true]);
    expect(await sessions()).toMatchObject([{ state: 'ready' }, { state: 'ready' }]);

    // Another user's prune cannot reach this user's files.
    await second.kill();
    await ok('prune', { env: { XDG_STATE_HOME: folderWith() } });
    expect(existsSync(second.copy)).toBe(true);
    expect(await ok('prune', { env })).toMatch(/^Removed .*files-/);
    expect(existsSync(second.copy)).toBe(false);
    expect(await holdings()).toEqual(before);
  },
);

ownEngineTest('the keeper undoes a killed run after the host name has changed', async () => {
  const keeper = watchKeeper();
  const shop = await shopWithSecret();
  const before = await holdings();
  const command = 'hostname renamed && echo renamed && read -r _';
  const args = ['--uts', CLI, ...words('run api -- sh -c'), command];
  const running = background('unshare', args, { cwd: shop.folder });
  await expect.poll(() => running.output().stdout).toBe('renamed');

  // A command under the new name finds the keeper, and starts no second one.
  const renamed = [`--uts=/proc/${running.child.pid}/ns/uts`, CLI];
  await must('nsenter', [
    ...renamed,
    ...words(`expose ${shop.replica('web')} :8000 --route hop --name hop`),
  ]);
  expect(await keeper.pids()).toHaveLength(1);
  await ok('stop hop');

  running.child.kill('SIGKILL');
  running.child.stdin.end();
  await expect.poll(holdings).toEqual(before);
  expect(await shop.callApi()).toBe('container');
});

tidyTest('run works with a home that is read-only or missing', async () => {
  // The keeper's log would stay in the state folder.
  withoutKeeper();
  const shop = await shopWithSecret();
  const { asUser, program } = await withoutRoot();
  const [readOnly, temporary] = [folderWith(), folderWith()];
  chmodSync(shop.folder, 0o755);
  chmodSync(readOnly, 0o555);
  chmodSync(temporary, 0o1777);
  const runWith = (home: string, TMPDIR: string) => {
    const command = [program, ...words(`run api -p ${shop.name} -- sh -c`), 'cat $KEY_FILE'];
    const [first, ...args] = [...asUser, 'env', `HOME=${home}`, `TMPDIR=${TMPDIR}`, ...command];
    return background(first!, args, { cwd: '/', env: { XDG_STATE_HOME: undefined } }).done;
  };
  for (const home of [readOnly, '/no/such/home'])
    expect(await runWith(home, temporary)).toMatchObject({ status: 0, stdout: 'sesame' });
  const [state] = readdirSync(temporary);
  expect(readdirSync(join(temporary, state!))).toEqual([]);

  const { status, stderr } = await runWith(readOnly, readOnly);
  expect(stderr).toMatch(/error: cannot make .*: permission denied\n.*XDG_STATE_HOME/);
  expect([status, await sessions()]).toEqual([1, []]);
});

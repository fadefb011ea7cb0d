import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { down, plan, up } from '../../../src/actions/files';
import type { StepInfo } from '../../../src/model/api';
import { prune } from '../../../src/reconcile/operations/prune';
import { claimSet } from '../../../src/state/claims';
import { EMPTY_REPORT, publishReport } from '../../../src/state/controller-reports';
import { EXPOSE, world } from '../../support/world';

const actions = (steps: StepInfo[]) =>
  Object.fromEntries(steps.map(({ name, action, error }) => [name, error ?? action]));

function withFile(sessions: object) {
  const all = world();
  all.memory.run('web');
  const write = (next: object, file = 'portside.yaml') =>
    writeFileSync(join(all.cwd, file), JSON.stringify({ name: 'set', sessions: next }));
  write(sessions);
  return { ...all, write };
}

const on = (port: number) => ({ ...EXPOSE, ports: `${port}:80` });

test('plan changes nothing, and names what up then does', async () => {
  const { memory, client, write } = withFile({ a: on(18001), b: on(18002), c: on(18003) });
  await up(client);
  write({ a: on(18001), b: on(18004), d: on(18005) });
  memory.history = [];
  const planned = actions(await plan(client));
  expect(planned).toEqual({ a: 'keep', b: 'replace', c: 'remove', d: 'start' });
  expect(memory.history).toEqual([]);
  expect(actions(await up(client))).toEqual(planned);
});

test('two sessions can swap their ports', async () => {
  const { client, write, sessions } = withFile({ a: on(18001), b: on(18002) });
  await up(client);
  write({ a: on(18002), b: on(18001) });
  expect(actions(await up(client))).toEqual({ a: 'replace', b: 'replace' });
  expect((await sessions()).map(({ routes }) => routes[0]!.listen)).toEqual([18002, 18001]);
});

test('a session waits for a target that is missing, and one failure stops no other', async () => {
  const later = { ...on(18002), target: 'later' };
  const { memory, client, states } = withFile({ a: on(18001), later, sound: on(18003) });
  memory.busyPorts.add(18001);
  expect(actions(await up(client)).a).toMatch(/18001 is in use/);
  expect(await states()).toMatchObject({ later: 'waiting: later does not exist', sound: 'ready' });
  memory.run('later');
  expect((await states()).later).toMatch(/^broken: its target is up now/);
  await up(client, { sessions: ['later'] });
  expect((await states()).later).toBe('ready');
});

test('a mistyped target does not replace a working session', async () => {
  const { client, write, sessions } = withFile({ a: on(18001) });
  await up(client);
  write({ a: { ...on(18001), target: 'wbe' } });
  expect(actions(await up(client)).a).toMatch(/no container or service named "wbe"/);
  expect((await sessions())[0]!.destination).toBe('container/web');
});

test("down stops only what it names, and never another file's sessions", async () => {
  const { client, write, sessions, states } = withFile({ a: on(18001), b: on(18002) });
  write({ c: on(18003) }, 'other.yaml');
  await up(client);
  await up(client, { file: 'other.yaml' });
  await expect(down(client, { sessions: ['ab'] })).rejects.toThrow(/has no session named "ab"/);
  await down(client, { sessions: ['a'] });
  expect(await states()).toMatchObject({ a: 'stopped: `portside up` starts it', b: 'ready' });
  await down(client);
  expect((await sessions()).map(({ name }) => name)).toEqual(['c']);
});

test("prune spares a file's session that waits for a target that is gone", async () => {
  const { memory, client, context, sessions } = withFile({ a: EXPOSE });
  await up(client);
  memory.remove('web');
  expect((await prune(context)).sessions).toEqual([]);
  expect(await sessions()).toHaveLength(1);
});

test('a plan shows the ports of each step, what a replacement changes, and why', async () => {
  const { memory, client, write } = withFile({ a: on(18001), b: on(18002), c: on(18003) });
  await up(client);
  write({
    a: { ...on(18004), capture: true },
    b: { ...on(0), ports: '18002 : 80/tcp' },
    d: on(18005),
  });
  memory.restart('web');
  const steps = await plan(client);
  expect(steps.map(({ planned }) => `${planned?.ports[0]?.listen} ${planned?.target}`)).toEqual(
    [18003, 18004, 18002, 18005].map((port) => `${port} web`),
  );
  expect(steps).toMatchObject([
    { action: 'remove', session: null, reason: 'it is no longer in the file' },
    {
      action: 'replace',
      changes: [
        { key: 'ports', from: '18001:80', to: '18004:80' },
        { key: 'capture', from: null, to: 'true' },
      ],
    },
    { action: 'mend', reason: expect.stringContaining('restarted') },
    { action: 'start', session: null },
  ]);
});

test('prune forgets a stopped session only when nothing has its file any more', async () => {
  const { memory, engine, client, context, cwd, write, states } = withFile({});
  const file = join(cwd, 'my other.yaml');
  write({ a: on(18001) }, 'my other.yaml');
  await up(client, { file });
  await claimSet(engine, 'set');
  await down(client, { file });
  const prunedBy = async (who = context) => (await prune(who)).volumes;
  expect(await prunedBy()).toEqual([]);
  expect(await states()).toEqual({
    a: "stopped: `portside up -f 'my other.yaml'` in its file's folder starts it",
  });

  rmSync(file);
  expect(await prunedBy({ ...context, home: '/another/user' })).toEqual([]);
  const followed = { path: '/mounted/my other.yaml', set: 'set', environment: {}, problems: [] };
  await publishReport(engine, { ...EMPTY_REPORT, file: followed });
  expect(await prunedBy()).toEqual([]);

  await publishReport(engine, EMPTY_REPORT);
  expect(await states()).toEqual({
    a: 'stopped: its file is gone, and `portside prune` forgets it',
  });
  expect(await prunedBy()).toEqual([expect.stringMatching(/^portside-stopped-/)]);
  expect(await states()).toEqual({});
  expect(memory.volumes.map(({ name }) => name).join()).not.toContain('stopped');
});

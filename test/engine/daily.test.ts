import { expect } from 'vitest';
import { container, refused, serve, sessions, sidecars, start, tidyTest } from '../support/engine';
import { withoutKeeper } from '../support/keeper';
import { docker, folderWith, ok, portside } from '../support/run';
import { terminal } from '../support/terminal';

tidyTest('up, plan and down act on the sessions that they name', async () => {
  const entry = { kind: 'listen', ports: ':9000' };
  const cwd = folderWith({
    'portside.yaml': JSON.stringify({ sessions: { api: entry, web: entry } }),
  });
  const running = async () => (await sessions()).map(({ name }) => name);
  expect(await ok('plan web', { cwd })).toMatch(/^start +web +127\.0\.0\.1:\d+ -> log$/);
  await ok('up api', { cwd });
  expect(await running()).toEqual(['api']);
  expect(await ok('down web', { cwd })).toBe('');
  await ok('up web', { cwd });
  for (const verb of ['up', 'down'])
    await refused(`${verb} apj`, /no session named "apj"\s+Did you mean "api"/, { cwd });
  expect(await running()).toEqual(['api', 'web']);
  await ok('down api', { cwd });
  expect(await running()).toEqual(['web']);
});

tidyTest(
  'status reads well at 80 columns, links a web port, and hints only at what can work',
  async () => {
    // The test looks at the session while it is broken.
    withoutKeeper();
    const web = await container('', [serve.greeting('hello')], 'a-container-with-a-long-name');
    await refused(
      `expose other ${web}`,
      new RegExp(`takes one target[^]*\`portside expose ${web}\``),
    );
    await refused(`expose ${web} http`, /not a port mapping/);
    const { id, port } = await start(`expose ${web} :80`);
    await docker(`restart ${web}`);
    expect(await sidecars(id)).toHaveLength(2);
    const [{ reason }] = (await sessions()) as [{ reason: string }];

    const { press, shows, screen } = await terminal();
    await press('portside ls', 'Enter');
    await shows('run its command again');
    const text = await screen();
    expect(text).toMatch(
      new RegExp(
        `^${id} +${web}-80 +expose +broken\\s+http://127.0.0.1:${port} -> ${web}:80 *$`,
        'm',
      ),
    );
    expect(text.replace(/\s+/g, ' ')).toContain(reason);
    expect(text).not.toContain('portside up');
    expect((await portside('ps')).stdout).toBe(await ok('status'));
  },
);

import { expect } from 'vitest';
import { composeProject, service } from '../support/compose';
import { serve, tidyTest } from '../support/engine';
import { portside } from '../support/run';
import { freePort } from '../support/traffic';

tidyTest('run warns of a moved port only for a neighbour that the service names', async () => {
  const port = await freePort();
  const listening = service([serve.greeting('hello', port)]);
  const { folder } = await composeProject({
    services: {
      api: { ...listening, environment: { AUTH_URL: `http://auth:${port}` } },
      auth: listening,
      admin: listening,
    },
  });
  const warned = async (line: string) =>
    (await portside(line, { cwd: folder })).stderr.match(/\w+(?=:\d+ is at )/g)?.sort();
  expect(await warned('run api -- true')).toEqual(['auth']);
  expect(await warned('run api --verbose -- true')).toEqual(['admin', 'auth']);
});

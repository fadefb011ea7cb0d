import { expect, onTestFinished, test } from 'vitest';
import { composeProject, service } from '../support/compose';
import {
  fetchFrom,
  holdings,
  ownEngineTest,
  serve,
  sessions,
  start,
  stateOf,
} from '../support/engine';
import { withoutKeeper } from '../support/keeper';
import { must, ok, words } from '../support/run';
import { freePort, greeting, hostServer } from '../support/traffic';

async function shop() {
  const published = await freePort();
  const project = await composeProject({
    services: {
      api: service([serve.greeting('container')], {
        ports: [`${published}:80`],
        networks: { default: {}, back: { aliases: ['api.internal'] } },
      }),
      web: service([]),
      worker: service([], { networks: ['back'] }),
    },
    networks: { back: { internal: true } },
  });
  const answers = () =>
    Promise.all([
      fetchFrom(project.replica('web'), 'api:80'),
      fetchFrom(project.replica('worker'), 'api.internal:80'),
      greeting(published),
    ]);
  return { ...project, answers, published };
}

const all = (text: string) => [text, text, text];

async function goesToHostAndBack() {
  const project = await shop();
  const { port } = await hostServer('host');
  const before = await holdings();
  for (const kind of ['alias', 'redirect']) {
    const { id, stderr } = await start(`${kind} ${project.target('api')} 80:${port}`);
    expect(stderr.includes(`Stopped ${project.replica('api')}`)).toBe(kind === 'alias');
    expect(await project.answers()).toEqual(all('host'));
    expect(await stateOf(id)).toBe('ready');
    await ok(`stop ${id}`);
    await expect.poll(project.answers).toEqual(all('container'));
    expect(await holdings()).toEqual(before);
  }
}

test(
  'alias and redirect send all three paths to the host, and stop sends them back',
  { tags: ['docker-20', 'remapped'] },
  goesToHostAndBack,
);

ownEngineTest('the same holds behind a firewall that drops input from the bridges', async () => {
  // Only the replies that Docker's own proxy needs get through.
  const rule = 'iifname "br-*" ct state new drop; iifname "docker0" ct state new drop';
  await must('nft', [
    `table inet firewall { chain input { type filter hook input priority 0; ${rule}; }; }`,
  ]);
  onTestFinished(async () => void (await must('nft', words('delete table inet firewall'))));
  await goesToHostAndBack();
});

test.for(['alias', 'redirect'])(
  'compose down and up during %s: status is true, and stop clears it',
  async (kind) => {
    // The test looks at the session while it is broken.
    withoutKeeper();
    const project = await shop();
    const { port } = await hostServer('host');
    const { id } = await start(`${kind} ${project.target('api')} 80:${port}`);
    await project.compose('down');
    expect(await stateOf(id)).toBe(kind === 'alias' ? 'ready' : 'waiting');

    // An alias holds the published port, so Compose cannot start the real service beside it.
    expect((await project.tryCompose('up -d')).status === 0).toBe(kind === 'redirect');
    await project.compose('up -d web worker');
    expect(await stateOf(id)).toBe(kind === 'alias' ? 'ready' : 'broken');
    expect(await project.answers()).toEqual(all(kind === 'alias' ? 'host' : 'container'));

    await ok(`stop ${id}`);
    await expect.poll(project.answers).toEqual(all('container'));
    expect((await sessions()).map((session) => session.id)).not.toContain(id);
    await project.compose('down');
    expect((await holdings()).join()).not.toContain(project.name);
  },
);

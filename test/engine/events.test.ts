import { expect, onTestFinished } from 'vitest';
import { watchEngine } from '../../src/docker/events';
import { managedLabels } from '../../src/model/labels';
import { api, APP, engine, tidyTest, uniqueName } from '../support/engine';

async function create(type: string) {
  const name = `portside-${uniqueName(type)}`;
  const made = await api.createContainer({
    name,
    Image: APP,
    Cmd: ['true'],
    Labels: managedLabels(name, { type }),
  });
  onTestFinished(() => made.remove());
  return made.id;
}

tidyTest(
  'a sidecar that is created and never started is noticed, and a helper is not',
  async () => {
    const changes = await watchEngine(engine, AbortSignal.timeout(20_000));
    const helper = await create('helper');
    const sidecar = await create('sidecar');
    const noticed: string[] = [];
    for await (const { id } of changes) {
      noticed.push(id);
      if (id === sidecar) break;
    }
    expect(noticed).toContain(sidecar);
    expect(noticed).not.toContain(helper);
  },
);

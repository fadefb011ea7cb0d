import { join } from 'node:path';
import { expect, test } from 'vitest';
import { connect } from '../../../src/actions/connections';
import { lookAhead } from '../../../src/connect/look-ahead';
import { readListing } from '../../../src/reconcile/observe/listing';
import { world } from '../../support/world';

/** The project shop, whose db has opened another port since it was glanced at. */
function shop() {
  const all = world({ 'compose.yaml': 'name: shop\nservices: { db: {} }' });
  const { memory } = all;
  memory.runService('db', { ports: [5432] });
  const db = memory.get('shop-db-1');
  db.labels['com.docker.compose.project.working_dir'] = all.cwd;
  Object.assign(db, { glanced: structuredClone(memory.socketsOf(db.id)) });
  db.ports = [5432, 9187];
  return { ...all, db };
}

test('the project that is named is read ahead, or else the one around the folder', async () => {
  const { engine, cwd } = shop();
  const count = async (folder: string, project?: string) =>
    (await lookAhead(engine, await readListing(engine), folder, project)).sockets.size;
  expect(await count(cwd)).toBe(1);
  expect(await count(join(cwd, 'api'))).toBe(1);
  expect(await count(`${cwd}-copy`)).toBe(0);
  expect(await count('/', 'shop')).toBe(1);
  expect(await count(cwd, 'other')).toBe(0);
});

test('the plan uses the sockets that were read ahead, and the next look finds newer ones', async () => {
  const { client, db } = shop();
  const connectedPorts = async () => {
    const { sessions } = await connect(client, {});
    return sessions.flatMap(({ ports }) => ports.map(({ to }) => to));
  };
  expect(await connectedPorts()).toEqual([5432]);
  Object.assign(db, { glanced: undefined });
  expect(await connectedPorts()).toEqual([5432, 9187]);
});

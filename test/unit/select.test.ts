import { expect, test } from 'vitest';
import type { World } from '../../src/sessions/observe';
import { selectSessions } from '../../src/sessions/select';

const exposing = (name: string) => ({
  name,
  spec: { kind: 'expose' },
  subject: null,
  destination: `container/${name}`,
});
const world = {
  containers: [{ id: 'db12', name: 'web', labels: {} }],
  sessions: [exposing('web'), exposing('db')],
} as unknown as World;

test.for(Object.entries({ web: 'web', db1: 'web', db: 'db' }))(
  '--target %s means %s, where db is gone and web has the id db12',
  ([target, name]) => {
    expect(selectSessions(world, { names: [], target })).toMatchObject([{ name }]);
  },
);

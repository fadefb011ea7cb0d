import { expect, test } from 'vitest';
import type { Listing } from '../../src/model/snapshot';
import type { Way } from '../../src/trace/call';
import { Entrances, filtersOfEntrances, type Entrance } from '../../src/trace/entrances';
import { HOST } from '../../src/trace/parties';

const PLACE = { address: '127.0.0.1', port: 80 };

const entrance = (name: string, hostName?: string): Entrance => ({
  ...PLACE,
  sessionId: name,
  hostName,
  server: { name, isService: true },
  serverPort: 3000,
});
const listingAt = (now: number, ...ids: string[]) =>
  ({ now, sessions: ids.map((id) => ({ id })) }) as Listing;
const serverOf = (way: Way | undefined) => way && `${way.to.name}:${way.port}`;

test.for([
  ['has stopped', [], 6000],
  ['now calls over a network', ['api'], 5000],
] as const)('an entrance whose session %s takes only earlier packets', ([, ids, last]) => {
  const entrances = new Entrances();
  entrances.learn([entrance('api')], listingAt(0, 'api'));
  entrances.learn([], listingAt(5000, ...ids));
  entrances.learn([], listingAt(9000, ...ids));
  const at = (time: number) => serverOf(entrances.wayOf(HOST, PLACE, true, time));
  expect([at(last), at(last + 1)]).toEqual(['api:3000', undefined]);
  entrances.learn([entrance('api')], listingAt(10_000, 'api'));
  expect(at(20_000)).toBe('api:3000');
});

test("each request on a router's connection goes by its name, or else by the last one", () => {
  const entrances = new Entrances();
  const both = [entrance('api', 'api.localhost'), entrance('web', 'web.localhost')];
  entrances.learn(both, listingAt(0, 'api', 'web'));
  const { onwards } = entrances.wayOf(HOST, PLACE, true, 0)!;
  const hosts = [
    undefined,
    'API.localhost.',
    undefined,
    'other.localhost',
    undefined,
    'web.localhost',
  ];
  expect(hosts.map((host) => serverOf(onwards!(host, 0)))).toEqual([
    undefined,
    'api:3000',
    'api:3000',
    undefined,
    undefined,
    'web:3000',
  ]);
});

test('many names on one port need one filter', () => {
  const many = Array.from({ length: 20 }, (_, index) => entrance('api', `${index}.localhost`));
  expect(filtersOfEntrances(many)).toEqual(['host 127.0.0.1 and port 80']);
});

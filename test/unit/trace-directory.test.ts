import { expect, test } from 'vitest';
import { subnetOf } from '../../src/docker/networks';
import { Directory } from '../../src/trace/directory';
import { composeLabels, running, snapshotOf } from '../support/snapshot';

const member = (service: string, address: string, startedAt = 0, project = 'shop') =>
  running(`${project}-${service}`, 'shop', null, {
    labels: composeLabels(project, service),
    networks: { shop: [address] },
    startedAt,
  });

function listing(...containers: ReturnType<typeof running>[]) {
  const snapshot = snapshotOf(containers);
  const shop = snapshot.networks.find(({ name }) => name === 'shop')!;
  shop.subnets = ['10.0.0.0/24', 'fd00::/64'].map((Subnet) => subnetOf({ Subnet })!);
  return snapshot;
}

function wayIn(directory: Directory, client: string, server: string, time = 0) {
  const way = directory.classify(
    { address: client, port: 40_000 },
    { address: server, port: 80 },
    time,
  );
  return typeof way === 'string' ? way : `${way.from.name} > ${way.to.name}`;
}

test.for([
  ['10.0.0.2', '10.0.0.3', 'web > api'],
  ['10.0.0.1', '10.0.0.3', 'host > api'],
  ['10.0.0.3', 'fd00::1', 'api > host'],
  ['10.0.0.3', '192.0.2.1', 'api > 192.0.2.1'],
  ['10.0.0.3', '2001:db8::1', 'api > [2001:db8::1]'],
  ['10.0.0.4', '10.0.0.3', 'other-api > api'],
  ['10.0.0.3', '10.0.0.3', 'own'],
  ['10.0.0.4', '192.0.2.1', 'other'],
  ['10.0.0.1', '10.0.0.4', 'other'],
] as const)('a call from %s to %s is %s', ([client, server, expected]) => {
  const directory = new Directory('shop');
  const stranger = member('api', '10.0.0.4', 0, 'other');
  directory.learn(listing(member('web', '10.0.0.2'), member('api', '10.0.0.3'), stranger));
  expect(wayIn(directory, client, server)).toBe(expected);
});

test.for([
  [{ Subnet: '10.9.0.0/16', Gateway: '10.9.0.254' }, '10.9.0.254'],
  [{ Subnet: '10.9.0.128/25' }, '10.9.0.129'],
  [{ Subnet: '10.9.0.0/16', IPRange: '10.9.5.0/24' }, '10.9.5.0'],
  [{ Subnet: '10.9.0.0/16', IPRange: '10.9.0.0/24' }, '10.9.0.1'],
  [{ Subnet: 'fd00::a00/120' }, 'fd00::a01'],
  [{ Subnet: 'fd00::/64', Gateway: 'fd00::9/64' }, 'fd00::9'],
] as const)('the gateway of %j is %s', ([config, gateway]) => {
  expect(subnetOf(config)?.gateway).toBe(gateway);
});

test('a packet that is read late belongs to the container that had the address then', () => {
  const directory = new Directory('shop');
  const web = member('web', '10.0.0.2');
  directory.learn(listing(web, member('api', '10.0.0.3')));
  const later = listing(web, member('worker', '10.0.0.3', 5000));
  expect(directory.heirsIn(later)).toEqual(['id-shop-worker']);
  directory.learn(later);
  expect([4000, 6000].map((time) => wayIn(directory, '10.0.0.2', '10.0.0.3', time))).toEqual([
    'web > api',
    'web > worker',
  ]);
});

test("only an address of the project's networks is worth asking the engine about", () => {
  const directory = new Directory('shop');
  directory.learn(listing(member('web', '10.0.0.2')));
  const addresses = ['10.0.0.1', '10.0.0.2', '10.0.0.9', 'fd00::9', '10.0.1.9'];
  expect(addresses.filter((each) => directory.isUnknown(each))).toEqual(['10.0.0.9', 'fd00::9']);
});

import { expect, test } from 'vitest';
import { credentialsFor } from '../../src/engine/credentials';
import { findEndpoint } from '../../src/engine/endpoint';
import { describePlatform } from '../../src/engine/platform';
import type { ContainerDetails } from '../../src/model/inventory';
import { declare } from '../../src/model/spec';
import type { SessionSpec } from '../../src/model/spec-schema';
import { LaunchError } from '../../src/sessions/launch';
import type { Facts } from '../../src/sidecar/facts';
import { layOut } from '../../src/sidecar/layout';
import { wire } from '../../src/sidecar/wiring';
import { folderWith } from '../support/run';

test.for([
  [{ OperatingSystem: 'Debian GNU/Linux 12' }, 'linux', null],
  [{ OperatingSystem: 'Docker Desktop' }, 'linux', 'host.docker.internal'],
  [{ OperatingSystem: 'Ubuntu 24.04', Name: 'colima' }, 'darwin', 'host.docker.internal'],
  [{ KernelVersion: '6.6.87.2-microsoft-standard-WSL2' }, 'linux', null],
  [{ SecurityOptions: ['name=rootless'] }, 'linux', '10.0.2.2'],
  [
    { SecurityOptions: ['name=rootless'], BuildahVersion: '1' },
    'linux',
    'host.containers.internal',
  ],
] as const)('finds the way to the host from %o', ([info, system, gateway]) => {
  expect(describePlatform(info as object, null, system).hostGateway).toBe(gateway);
});

function onDesktop(spec: SessionSpec, rest: Partial<Facts>) {
  const network = (name: string, internal = false) => ({
    name,
    internal,
    driver: 'bridge',
    ipv6: false,
    joinable: true,
    isolating: false,
    routed: false,
    gateways: [],
  });
  const facts: Facts = {
    platform: describePlatform({ OperatingSystem: 'Docker Desktop' }, null, 'darwin'),
    networks: [network('bridge'), network('open'), network('closed', true)],
    ...{
      containers: [],
      neighbours: [],
      image: 'sidecar',
      otherSessions: [],
      hostAddresses: [],
      subject: null,
      aliasAttachments: [],
      end: { type: 'host' },
    },
    ...rest,
  };
  const wiring = wire(declare({ source: 'cli', set: null, name: 'a' }, spec), facts, {
    busyPorts: new Map(),
    noNft: false,
  });
  return layOut(wiring, facts).map(({ definition }) => [
    definition.place.type,
    definition.args.at(-1)?.split(',')[0],
    definition.published?.length ?? 0,
  ]);
}

test("an engine in a VM never uses the VM's own network for the user's machine", () => {
  const alias: SessionSpec = { kind: 'alias', target: 'api', ports: ['80:3000'], to: 'host' };
  const on = (network: string) => ({ aliasAttachments: [{ network, aliases: ['api'] }] });
  const [toHost, toSocket] = [
    'TCP:host.docker.internal:3000',
    'UNIX-CONNECT:/run/portside/tcp-3000.sock',
  ];
  expect(onDesktop(alias, on('open'))).toEqual([['networks', toHost, 0]]);
  expect(onDesktop(alias, on('closed'))).toEqual([
    ['networks', toSocket, 0],
    ['bridge', toHost, 0],
  ]);

  const web = {
    id: 'w',
    name: 'web',
    labels: {},
    declaredPorts: [],
    networks: { bridge: ['172.17.0.2'] },
  } as unknown as ContainerDetails;
  const sockets = {
    listeners: [{ protocol: 'tcp' as const, address: '0.0.0.0', port: 3000, inode: '' }],
    hasIpv6Loopback: false,
  };
  // The target's own DNS may not know the name.
  const subject = { reference: 'container/web', replicas: [web], sockets };
  expect(
    onDesktop({ kind: 'redirect', target: 'web', ports: ['80:3000'], to: 'host' }, { subject }),
  ).toEqual([
    ['container', toSocket, 0],
    ['bridge', toHost, 0],
  ]);

  const end: Facts['end'] = {
    type: 'containers',
    reference: 'container/web',
    replicas: [web],
    sockets,
  };
  expect(onDesktop({ kind: 'expose', target: 'web', ports: ['3000'] }, { end })).toEqual([
    ['bridge', toSocket, 1],
    ['container', 'TCP4:127.0.0.1:3000', 0],
  ]);
});

test('a flag wins over DOCKER_HOST, and that over a context', () => {
  const env = {
    DOCKER_CONFIG: folderWith({ 'config.json': '{"currentContext":"gone"}' }),
    DOCKER_CONTEXT: 'also-gone',
  };
  expect(findEndpoint({ host: 'a:1' }, { ...env, DOCKER_HOST: 'unix:///b' }).url).toBe('tcp://a:1');
  expect(findEndpoint({}, { ...env, DOCKER_HOST: 'unix:///b' }).url).toBe('unix:///b');
  expect(() => findEndpoint({}, env)).toThrow('also-gone');
  expect(() => findEndpoint({}, { DOCKER_CONFIG: env.DOCKER_CONFIG })).toThrow('"gone"');
});

test('a login in config.json serves its own registry only', () => {
  const folder = folderWith({
    'config.json': JSON.stringify({ auths: { 'https://a.test/v2/': { auth: btoa('me:p:w') } } }),
  });
  expect(credentialsFor('a.test/socat', folder)).toEqual({
    serveraddress: 'a.test',
    username: 'me',
    password: 'p:w',
  });
  expect(credentialsFor('alpine/socat', folder)).toBeUndefined();
});

test.for([
  ['bind: address already in use', 8080, undefined],
  [
    'bind: Only one usage of each socket address (protocol/network address/port) is normally permitted.',
    8080,
    undefined,
  ],
  [
    'bind: An attempt was made to access a socket in a way forbidden by its access permissions.',
    8080,
    'Windows has reserved it',
  ],
  ["bind: can't assign requested address", undefined, undefined],
] as const)(
  'reads the cause after Docker Desktop\'s "ports are not available": %s',
  ([cause, port, bar]) => {
    const error = new LaunchError([
      `Docker: ports are not available: exposing port TCP 127.0.0.1:8080 -> 127.0.0.1:0: listen tcp4 127.0.0.1:8080: ${cause}`,
    ]);
    expect([error.busyPort, error.bar?.name]).toEqual([port, bar]);
  },
);

test('Colima is known to forward no UDP', () => {
  expect(describePlatform({ Name: 'colima' }, null, 'darwin').udpAdvice).toContain('no UDP');
  expect(
    describePlatform({ OperatingSystem: 'Docker Desktop' }, null, 'darwin').udpAdvice,
  ).toBeUndefined();
});

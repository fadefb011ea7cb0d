import { describePlatform } from '../../src/docker/platform';
import type { Container, ContainerDetails, Network } from '../../src/model/inventory';
import type { Session } from '../../src/model/session';
import type { Snapshot } from '../../src/model/snapshot';
import { declare } from '../../src/model/spec';
import { noObstacles } from '../../src/reconcile/apply/obstacles';
import { newSidecarsOf, type Change } from '../../src/reconcile/plan/operations';
import type { Plan } from '../../src/reconcile/plan/steps';
import { checkSpec } from '../../src/spec/check';

export const PLATFORMS = {
  native: describePlatform({}, null, 'linux'),
  vm: describePlatform({ OperatingSystem: 'Docker Desktop' }, null, 'darwin'),
  rootless: describePlatform({ SecurityOptions: ['name=rootless'] }, null, 'linux'),
};

const NETWORKS: Record<string, Partial<Network>> = {
  bridge: {},
  shop: {},
  inner: { internal: true },
  apart: { isolating: true },
  routed: { routed: true },
};

/** The labels of a Compose service's container. */
export const composeLabels = (project: string, service: string) => ({
  'com.docker.compose.project': project,
  'com.docker.compose.service': service,
  'com.docker.compose.oneoff': 'False',
  'com.docker.compose.container-number': '1',
});

/** A running container that listens on port 80, over TCP and UDP, at `address` if there is one. */
export function running(
  name: string,
  network: string | null,
  address: string | null = '0.0.0.0',
  rest: Partial<ContainerDetails> = {},
) {
  const container = {
    id: `id-${name}`,
    name,
    state: 'running',
    pid: 1,
    labels: {},
    networkMode: network ?? 'none',
    networks: network ? { [network]: [name === 'web' ? '10.0.0.2' : '10.0.0.3'] } : {},
    endpointIds: {},
    dnsNames: network ? { [network]: [name] } : {},
    published: [],
    volumes: [],
    declaredPorts: [],
    links: {},
    extraHosts: {},
    fixedOn: [],
    macs: {},
    ...rest,
  } as unknown as ContainerDetails;
  const listeners = (['tcp', 'udp'] as const).flatMap((protocol) =>
    address ? [{ protocol, address, port: 80, inode: '' }] : [],
  );
  return { container, sockets: { listeners, hasIpv6Loopback: false } };
}

export function snapshotOf(
  all: ReturnType<typeof running>[],
  platform = PLATFORMS.native,
  sessions: Session[] = [],
): Snapshot {
  const plain = {
    driver: 'bridge',
    internal: false,
    ipv4: true,
    ipv6: false,
    joinable: true,
    isolating: false,
    routed: false,
    gateways: [],
    subnets: [],
  };
  return {
    now: 0,
    platform,
    sessions,
    managed: [],
    hostAddresses: [],
    relayFaults: new Map(),
    orphans: new Set(),
    interruptions: new Map(),
    ...noObstacles(),
    networks: Object.entries(NETWORKS).map(([name, own]) => ({ name, ...plain, ...own })),
    containers: all.map(({ container }) => container),
    details: new Map(all.map(({ container }) => [container.id, container])),
    sockets: new Map(all.map(({ container, sockets }) => [container.id, sockets])),
  };
}

export function declared(name: string, input: object) {
  const { spec, problems } = checkSpec(input);
  if (!spec) throw new Error(problems[0]!.message);
  return declare({ source: 'file', set: 's', name }, spec);
}

export const removedBy = ({ cleanUp }: Change) =>
  cleanUp.flatMap((each) => (each.type === 'remove' ? each.sidecars : []));

/** The sessions that applying a plan would leave. */
export function afterwards(plan: Plan): Session[] {
  return plan.flatMap(({ action, error, current, session, change }) => {
    if (action === 'remove') return [];
    if (error || !change) return current ? [current] : [];
    const made = newSidecarsOf(change).map(({ definition: { place }, ...sidecar }) => ({
      ...sidecar,
      origin: {},
      byController: false,
      container: {
        id: sidecar.hash,
        name: sidecar.role,
        state: 'running',
        volumes: [],
        networkMode: place.type,
        networks: Object.fromEntries(session!.attachments.map(({ network }) => [network, []])),
      } as unknown as Container,
    }));
    const kept = current?.sidecars.filter((sidecar) => !removedBy(change).includes(sidecar)) ?? [];
    return [{ ...session!, sidecars: [...kept, ...made] }];
  });
}

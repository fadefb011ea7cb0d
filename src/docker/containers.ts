import type Docker from 'dockerode';
import { parseExtraHosts } from '../model/addresses';
import type { Container, ContainerDetails, PublishedPort } from '../model/inventory';
import { isManaged, managedField } from '../model/labels';
import { parsePortKey } from '../model/ports';
import { unique } from '../util/collections';
import { ignoreStatus, type Engine } from './client';
import { withOwnLabels } from './inherited';

// The engine sends null for what is empty, and Docker 29 leaves some of it out.
type Maybe<T> = T | null | undefined;

interface EndpointInfo {
  IPAddress?: string;
  GlobalIPv6Address?: string;
  MacAddress?: string;
  EndpointID?: string;
  Aliases?: Maybe<string[]>;
  DNSNames?: Maybe<string[]>;
  Links?: Maybe<string[]>;
  IPAMConfig?: Maybe<{ IPv4Address?: string }>;
}
type Endpoints = Maybe<Record<string, EndpointInfo>>;
type Bindings = Maybe<Record<string, Maybe<{ HostIp?: string; HostPort?: string }[]>>>;
type Mounts = Maybe<
  { Type?: string; Name?: string; Source?: string; Destination: string; RW: boolean }[]
>;

interface Listed extends Pick<Docker.ContainerInfo, 'Id' | 'ImageID' | 'State' | 'Created'> {
  Names: Maybe<string[]>;
  Labels: Maybe<Record<string, string>>;
  Ports: Maybe<Partial<Docker.Port>[]>;
  HostConfig?: { NetworkMode?: string };
  NetworkSettings: Maybe<{ Networks: Endpoints }>;
  Mounts: Mounts;
}

type Always = Pick<Docker.ContainerInspectInfo, 'Id' | 'Name' | 'Image' | 'Created' | 'State'>;

interface Inspected extends Always {
  Config: {
    Labels: Maybe<Record<string, string>>;
    Env: Maybe<string[]>;
    Cmd: Maybe<string[]>;
    ExposedPorts: Maybe<Record<string, unknown>>;
  };
  HostConfig: {
    NetworkMode: string;
    AutoRemove: boolean;
    PortBindings: Bindings;
    UsernsMode?: string;
    ExtraHosts?: Maybe<string[]>;
  };
  NetworkSettings: { Networks: Endpoints; Ports: Bindings };
  Mounts: Mounts;
}

function byNetwork(
  endpoints: Endpoints,
  pick: (info: EndpointInfo) => Maybe<string>[],
): Record<string, string[]> {
  return Object.fromEntries(
    Object.entries(endpoints ?? {}).map(([name, info]) => [
      name,
      unique(pick(info).flatMap((item) => item || [])),
    ]),
  );
}

function addressesOf(endpoints: Endpoints): Container['networks'] {
  return byNetwork(endpoints, (info) => [info.IPAddress, info.GlobalIPv6Address]);
}

function endpointIdsOf(endpoints: Endpoints): Container['endpointIds'] {
  const pairs = Object.entries(endpoints ?? {});
  return Object.fromEntries(pairs.map(([name, info]) => [name, info.EndpointID ?? '']));
}

function volumesOf(mounts: Mounts): Container['volumes'] {
  return (mounts ?? []).flatMap(({ Type, Name, Destination, RW }) =>
    Type === 'volume' && Name ? [{ name: Name, path: Destination, writable: RW }] : [],
  );
}

function toPublished(key: string, address: Maybe<string>, hostPort: number): PublishedPort[] {
  return parsePortKey(hostPort ? key : '/').map(({ port, protocol }) => ({
    protocol,
    address: address || '0.0.0.0',
    port: hostPort,
    containerPort: port,
  }));
}

function fromListed(listed: Listed): Container {
  // Legacy links add names of the form /parent/alias.
  const own = listed.Names?.find((candidate) => candidate.lastIndexOf('/') <= 0) ?? listed.Id;
  const name = own.replace(/^\//, '');
  const labels = listed.Labels ?? {};
  return {
    id: listed.Id,
    name,
    imageId: listed.ImageID,
    state: listed.State,
    createdAt: listed.Created * 1000,
    labels,
    networkMode: managedField({ name, labels }, 'network') ?? listed.HostConfig?.NetworkMode ?? '',
    networks: addressesOf(listed.NetworkSettings?.Networks),
    endpointIds: endpointIdsOf(listed.NetworkSettings?.Networks),
    published: (listed.Ports ?? []).flatMap(({ PrivatePort = 0, PublicPort = 0, Type = '', IP }) =>
      toPublished(`${PrivatePort}/${Type}`, IP, PublicPort),
    ),
    volumes: volumesOf(listed.Mounts),
  };
}

function fromInspected(info: Inspected): ContainerDetails {
  const { Config: config, HostConfig: host, NetworkSettings: settings, State: state } = info;
  const name = info.Name.replace(/^\//, '');
  const bindings = state.Running ? settings.Ports : host.PortBindings;
  return {
    id: info.Id,
    name,
    imageId: info.Image,
    state: state.Status,
    createdAt: Date.parse(info.Created),
    labels: config.Labels ?? {},
    networkMode: host.NetworkMode,
    networks: addressesOf(settings.Networks),
    endpointIds: endpointIdsOf(settings.Networks),
    published: Object.entries(bindings ?? {}).flatMap(([key, all]) =>
      (all ?? []).flatMap(({ HostIp, HostPort }) =>
        toPublished(key, HostIp, parseInt(HostPort ?? '', 10)),
      ),
    ),
    volumes: volumesOf(info.Mounts),
    pid: state.Pid,
    startedAt: Date.parse(state.StartedAt),
    finishedAt: Date.parse(state.FinishedAt),
    autoRemove: host.AutoRemove,
    environment: config.Env ?? [],
    command: config.Cmd ?? [],
    declaredPorts: Object.keys(config.ExposedPorts ?? {}).flatMap(parsePortKey),
    // Docker 26 moved the short id from Aliases to DNSNames.
    dnsNames: byNetwork(settings.Networks, (endpoint) => [
      name,
      ...(endpoint.Aliases ?? []),
      ...(endpoint.DNSNames ?? []),
    ]),
    macs: Object.fromEntries(
      Object.entries(settings.Networks ?? {}).map(([network, own]) => [
        network,
        own.MacAddress ?? '',
      ]),
    ),
    links: Object.fromEntries(
      Object.values(settings.Networks ?? {})
        .flatMap(({ Links }) => Links ?? [])
        .map((link) => [link.replace(/^.*[:/]/, ''), link.replace(/^\/|:.*/g, '')]),
    ),
    extraHosts: parseExtraHosts(host.ExtraHosts ?? []),
    binds: (info.Mounts ?? []).flatMap(({ Type, Source, Destination }) =>
      Type === 'bind' && Source ? { source: Source, path: Destination } : [],
    ),
    fixedOn: Object.entries(settings.Networks ?? {}).flatMap(([network, { IPAMConfig }]) =>
      IPAMConfig?.IPv4Address ? network : [],
    ),
    hasHostUsers: host.UsernsMode === 'host',
  };
}

export async function listContainers(engine: Engine, label?: string): Promise<Container[]> {
  const listed = await engine.docker.listContainers({
    all: true,
    ...(label && { filters: { label: [label] } }),
  });
  const containers = await Promise.all(
    listed.map((item) => withOwnLabels(engine, fromListed(item))),
  );
  return containers.sort((a, b) => (a.name < b.name ? -1 : 1));
}

export async function listUserContainers(engine: Engine): Promise<Container[]> {
  return (await listContainers(engine)).filter((container) => !isManaged(container));
}

export async function inspectContainer(
  engine: Engine,
  id: string,
): Promise<ContainerDetails | undefined> {
  const { docker, limit } = engine;
  const info = await ignoreStatus(
    [404],
    limit(() => docker.getContainer(id).inspect()),
  );
  return info && withOwnLabels(engine, fromInspected(info as Inspected));
}

export async function startContainer({ docker }: Engine, id: string): Promise<void> {
  await ignoreStatus([304], docker.getContainer(id).start());
}

/** Without `seconds`, the container gets the grace period that it asks for. */
export async function stopContainer(
  { docker }: Engine,
  id: string,
  seconds?: number,
): Promise<void> {
  await ignoreStatus(
    [304, 404],
    docker.getContainer(id).stop(seconds === undefined ? {} : { t: seconds }),
  );
}

export async function renameContainer({ docker }: Engine, id: string, name: string): Promise<void> {
  await ignoreStatus([404], docker.getContainer(id).rename({ name }));
}

/**
 * Turns off a container's restart policy, so that the engine does not start it again once it ends.
 */
export async function endRestarts({ docker }: Engine, id: string): Promise<void> {
  await ignoreStatus([404, 409], docker.getContainer(id).update({ RestartPolicy: { Name: 'no' } }));
}

export async function removeContainer(engine: Engine, id: string): Promise<void> {
  const remove = async (): Promise<true> => {
    await ignoreStatus([404], engine.docker.getContainer(id).remove({ force: true, v: true }));
    return true;
  };
  // A 409 means that someone else is already removing the container.
  if (!(await ignoreStatus([409], engine.limit(remove)))) {
    await untilRemoved(engine, id, AbortSignal.timeout(30_000));
  }
}

export async function untilRemoved(
  { docker }: Engine,
  id: string,
  abortSignal?: AbortSignal,
): Promise<void> {
  await ignoreStatus([404], docker.getContainer(id).wait({ condition: 'removed', abortSignal }));
}

export async function untilStopped(
  { docker }: Engine,
  id: string,
  abortSignal: AbortSignal,
): Promise<void> {
  await ignoreStatus(
    [404],
    docker.getContainer(id).wait({ condition: 'not-running', abortSignal }),
  );
}

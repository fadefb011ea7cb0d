import type Docker from 'dockerode';
import { attachmentsOf, type Definition, type Place } from '../model/definition';
import type { Labels } from '../model/inventory';
import { MANAGED } from '../model/labels';
import { groupBy } from '../util/collections';
import type { Engine } from './client';
import { inspectContainer } from './containers';
import { endpointOf, joinNetwork } from './networks';
import { readPlatform } from './platform';

/**
 * A `session` container restarts with the engine, and Portside removes a `task` itself. The engine
 * removes an `attached` or `detached` container when it ends. The input of an `attached` one closes
 * when Portside disconnects from it.
 */
export type Lifetime = 'session' | 'task' | 'attached' | 'detached';

export interface NewContainer {
  name: string;
  labels: Labels;
  lifetime: Lifetime;
}

function networkMode(place: Place): string {
  if (place.type === 'container') return `container:${place.id}`;
  return place.type === 'networks' ? (place.attachments[0]?.network ?? 'none') : place.type;
}

function hostConfig(definition: Definition, lifetime: Lifetime): Docker.HostConfig {
  const bindings = groupBy(
    definition.published ?? [],
    (port) => `${port.containerPort}/${port.protocol}`,
  );
  return {
    NetworkMode: networkMode(definition.place),
    PortBindings: Object.fromEntries(
      [...bindings].map(([key, ports]) => [
        key,
        ports.map(({ address, port }) => ({ HostIp: address, HostPort: String(port) })),
      ]),
    ),
    Mounts: [
      ...(definition.binds ?? []).map(({ source, path, readOnly }) => ({
        Type: 'bind' as const,
        Source: source,
        Target: path,
        ReadOnly: readOnly,
      })),
      ...(definition.mounts ?? []).map(({ volume, path, readOnly, labels }) => ({
        Type: 'volume' as const,
        Source: volume,
        Target: path,
        ReadOnly: readOnly,
        VolumeOptions: { NoCopy: true, Labels: labels } as Docker.MountSettings['VolumeOptions'],
      })),
    ],
    ...(definition.processesOf && { PidMode: `container:${definition.processesOf}` }),
    CapDrop: ['ALL'],
    CapAdd: definition.capabilities ?? [],
    Devices: definition.devices?.map((path) => ({
      PathOnHost: path,
      PathInContainer: path,
      CgroupPermissions: 'rw',
    })),
    // SELinux would keep a container from the host's files.
    SecurityOpt: ['no-new-privileges', ...(definition.binds ? ['label=disable'] : [])],
    ReadonlyRootfs: !definition.writableRoot,
    Tmpfs: { '/tmp': 'size=8m' },
    PidsLimit: definition.maxProcesses ?? 1024,
    LogConfig: definition.isUnlogged
      ? { Type: 'none', Config: {} }
      : { Type: 'json-file', Config: { 'max-size': '10m', 'max-file': '2' } },
    RestartPolicy: { Name: lifetime === 'session' ? 'unless-stopped' : 'no' },
    AutoRemove: lifetime === 'attached' || lifetime === 'detached',
    Init: false,
    Sysctls: definition.sysctls,
    // No DNS server listens on 127.0.0.1, so the lookup of an unknown name fails at once.
    ...(definition.localDnsOnly && { Dns: ['127.0.0.1'], DnsSearch: ['.'] }),
  };
}

/**
 * Under userns-remap, only a container in the host's user namespace can use the host's network and
 * files.
 */
async function needsHostUsers(engine: Engine, definition: Definition): Promise<boolean> {
  const { place, binds, processesOf } = definition;
  const joined = place.type === 'container' ? place.id : processesOf;
  if (place.type !== 'host' && !joined && !binds) return false;
  if (!(await readPlatform(engine)).remapsUsers) return false;
  if (!joined) return true;
  return (await inspectContainer(engine, joined))?.hasHostUsers ?? false;
}

/** Creates one of Portside's containers, with the least privilege that it needs. */
export async function createContainer(
  engine: Engine,
  definition: Definition,
  { name, labels, lifetime }: NewContainer,
): Promise<string> {
  const { place } = definition;
  const [first, ...others] = attachmentsOf(place);
  const config = hostConfig(definition, lifetime);
  if (await needsHostUsers(engine, definition)) {
    config.UsernsMode = 'host';
    // The session's volume belongs to the remapped root.
    if (definition.mounts?.length) {
      config.CapAdd = [...(definition.capabilities ?? []), 'DAC_OVERRIDE'];
    }
  }
  const environment = { ...definition.environment, PORTSIDE_SCRIPT: definition.script };
  const body: Docker.ContainerCreateOptions = {
    // Podman leaves the network mode out of its list of containers.
    Labels: { ...labels, [`${MANAGED}network`]: config.NetworkMode ?? '' },
    Image: definition.image,
    User: `0:${definition.group ?? 0}`,
    WorkingDir: '/',
    // The script travels in the environment, to keep `docker ps` readable.
    Entrypoint: ['sh', '-c', 'eval "$PORTSIDE_SCRIPT"', 'portside'],
    Cmd: definition.args,
    Env: Object.entries(environment).map(([key, value]) => `${key}=${value}`),
    Healthcheck: { Test: ['NONE'] },
    StopSignal: 'SIGTERM',
    OpenStdin: lifetime === 'attached',
    StdinOnce: lifetime === 'attached',
    ExposedPorts: Object.fromEntries(
      Object.keys(config.PortBindings as object).map((key) => [key, {}]),
    ),
    HostConfig: config,
    // Disabling the network isolates a container as the network `none` does, and the container
    // starts faster.
    NetworkDisabled: place.type === 'none',
    NetworkingConfig: first && { EndpointsConfig: { [first.network]: endpointOf(first) } },
  };
  // Without this split dockerode repeats the whole body in the URL, which has a size limit.
  const { id } = await engine.docker.createContainer({ _query: { name }, _body: body } as object);
  // Before API 1.44 a container is created on one network only.
  for (const attachment of others) await joinNetwork(engine, id, attachment);
  return id;
}

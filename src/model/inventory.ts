import { unique } from '../util/collections';
import { familyOf } from './addresses';
import type { HostPort, Port } from './ports';
import { isDockerName, shortName } from './references';

export type Labels = Record<string, string>;

export interface PublishedPort extends HostPort {
  containerPort: number;
}

/** A container as the engine lists it. */
export interface Container {
  id: string;
  name: string;
  imageId: string;
  /** Docker's word: created, running, paused, restarting, exited, removing or dead. */
  state: string;
  createdAt: number;
  labels: Labels;
  networkMode: string;
  /** Its addresses, by the name of each network that it is on. */
  networks: Record<string, string[]>;
  published: PublishedPort[];
  volumes: { name: string; path: string; writable: boolean }[];
}

/** The fields that the engine gives only when a container is inspected. */
export interface ContainerDetails extends Container {
  pid: number;
  startedAt: number;
  finishedAt: number;
  autoRemove: boolean;
  environment: string[];
  command: string[];
  declaredPorts: Port[];
  /** The names that it answers to, by network. */
  dnsNames: Record<string, string[]>;
  /** Its hardware address on each network. */
  macs: Record<string, string>;
  /** Names that mean something else inside it: another container, or an address. */
  links: Record<string, string>;
  extraHosts: Record<string, string[]>;
  /** The paths of the engine's host that it mounts. */
  binds: { source: string; path: string }[];
  /** The networks on which it asks for an address of its own. */
  fixedOn: string[];
  /** It is exempt from the engine's remapping of users. */
  hasHostUsers: boolean;
}

export interface Network {
  name: string;
  driver: string;
  internal: boolean;
  ipv4: boolean;
  ipv6: boolean;
  joinable: boolean;
  /** Its containers cannot call each other. */
  isolating: boolean;
  /** It has no NAT, so a port there is not bound on the host, and is open to other networks. */
  routed: boolean;
  gateways: string[];
  project?: string;
}

export interface SwarmService {
  name: string;
  stack?: string;
  networks: string[];
  runningTasks: number;
}

export interface Volume {
  name: string;
  labels: Labels;
}

/** What a Compose file declares, whether or not it is created. */
export interface ComposeFile {
  folder: string;
  project: string;
  services: string[];
  /** The engine's name of each volume, by the file's. */
  volumes: Map<string, string>;
  /** The ports that its services publish on every address. */
  hostPorts: number[];
  /** Where each service finds its secrets and configs. */
  providedPaths: Map<string, string[]>;
}

export interface Platform {
  /** The same for one engine, by whatever address it is reached. */
  identity: string;
  /** How a container reaches the user's machine; null where the host's network is that machine. */
  hostGateway: string | null;
  /** What the user must know or do for that to work. */
  hostAdvice?: string;
  /** The engine's host, when it is another machine. */
  remoteHost: string | null;
  majorVersion: number;
  inSwarm: boolean;
  isPodman: boolean;
  isInVm: boolean;
  /** The user's machine can listen on 127.0.0.1, and on no other address of that range. */
  hasOneLoopback?: boolean;
  remapsUsers: boolean;
  /** The host's ids of a container's root. */
  rootIds: { uid: number; gid: number };
  /** Why a UDP host port may carry nothing. */
  udpAdvice?: string;
}

export function isRunning({ state }: Container): boolean {
  return state === 'running';
}

/** Whether it is running, paused or restarting. Such a container keeps its names and ports. */
export function isActive({ state }: Container): boolean {
  return state === 'running' || state === 'paused' || state === 'restarting';
}

/** Why stopping a container would destroy it, if it would. */
export function whyUnstoppable({ autoRemove, labels }: ContainerDetails): string | undefined {
  if (autoRemove) return 'it runs with --rm';
  return 'com.docker.swarm.task.id' in labels ? 'it is a Swarm task' : undefined;
}

/** The default bridge, `host` and `none` have no resolver for container names. */
export function hasDns({ name, driver }: Network): boolean {
  return !['bridge', 'podman'].includes(name) && driver !== 'host' && driver !== 'null';
}

export function composeService({ labels }: Container): { project: string; name: string } | null {
  const project = labels['com.docker.compose.project'];
  const name = labels['com.docker.compose.service'];
  // Images that Compose builds carry those two labels as well; only its containers have this one.
  const isReplica = labels['com.docker.compose.oneoff'] === 'False';
  return isReplica && isDockerName(project) && isDockerName(name) ? { project, name } : null;
}

/** The container whose network namespace this one is in. */
export function namespaceOf(container: Container, containers: Container[]): Container {
  const shared = namespaceOwner(container);
  return containers.find(({ id, name }) => id === shared || name === shared) ?? container;
}

/** The id or name of the container whose network namespace this one shares. */
export function namespaceOwner({ networkMode }: Container): string | undefined {
  return /^container:(.+)/.exec(networkMode)?.[1];
}

export function containersByAddress(containers: Container[]): Map<string, Container> {
  return new Map(
    containers.flatMap((each) =>
      Object.values(each.networks).flatMap((all) => all.map((address) => [address, each])),
    ),
  );
}

/** Whether its network namespace goes with it. */
export function hasOwnNamespace(container: Container): boolean {
  return container.networkMode !== 'host' && !namespaceOwner(container);
}

/** Whether Docker's resolver gives this container for a name on one of these networks. */
export function answersTo(
  { dnsNames }: ContainerDetails,
  name: string,
  networks: string[],
): boolean {
  const wanted = name.replace(/\.$/, '').toLowerCase();
  return networks.some((network) => dnsNames[network]?.some((own) => own.toLowerCase() === wanted));
}

export function canPublish({ internal, routed, driver }: Network): boolean {
  return !internal && !routed && (driver === 'bridge' || driver === 'overlay');
}

/** An IPv4 address on a network. */
export interface NetworkAddress {
  network: string;
  address: string;
  /** The hardware address that callers know it by. */
  mac?: string;
}

export function networksOfAddresses(addresses: NetworkAddress[]): string[] {
  return unique(addresses.map(({ network }) => network));
}

/** The address that a container had before Portside stopped it. */
export interface SavedAddress extends NetworkAddress {
  container: string;
  /** Docker gives it this one and no other. */
  isFixed: boolean;
}

export function addressesToSave({ name, networks, fixedOn }: ContainerDetails): SavedAddress[] {
  return Object.entries(networks).flatMap(([network, [address]]) =>
    address && familyOf(address) === 4
      ? { container: name, network, address, isFixed: fixedOn.includes(network) }
      : [],
  );
}

/** The address of a running container, whose hardware address is known. */
export interface MacAddress extends NetworkAddress {
  mac: string;
}

export function macAddressesOf(container: ContainerDetails): MacAddress[] {
  return addressesToSave(container).flatMap(({ network, address }) => {
    const mac = container.macs[network];
    return mac ? { network, address, mac } : [];
  });
}

/** How to get back a container that was removed while Portside had it stopped. */
export function removalNote(name: string, reference?: string | null): string {
  const remedy = reference?.startsWith('service/')
    ? `\`docker compose up -d ${shortName(reference)}\` makes it again`
    : 'Make it again as you first did, with `docker run`';
  return `${name} was removed while Portside had it stopped. ${remedy}.`;
}

/** It has a network namespace, and so addresses. One that waits to be restarted has none. */
export function hasNamespace({ state }: Container): boolean {
  return state === 'running' || state === 'paused';
}

/**
 * The containers that share this one's network namespace. They lose their network when it stops.
 */
export function guestsOf({ id, name }: Container, containers: Container[]): Container[] {
  return containers.filter(
    (each) => isActive(each) && [id, name].includes(namespaceOwner(each) ?? ''),
  );
}

export interface Attachment {
  network: string;
  aliases: string[];
  /** Engines before Docker 25 ignore it. They derive the hardware address from the IPv4 address. */
  mac?: string;
}

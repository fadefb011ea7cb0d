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
  /** The container's addresses, by the name of each network that it is on. */
  networks: Record<string, string[]>;
  /** The id of the container's endpoint on each network, which is new each time that it joins. */
  endpointIds: Record<string, string>;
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
  /** The names that the container answers to, by network. */
  dnsNames: Record<string, string[]>;
  /** The container's MAC address on each network. */
  macs: Record<string, string>;
  /** `links` and `extraHosts` hold the names that mean another container, or an address, inside this container. */
  links: Record<string, string>;
  extraHosts: Record<string, string[]>;
  /** The paths of the engine's host that the container mounts. */
  binds: { source: string; path: string }[];
  /** The networks on which the container has a static address. */
  fixedOn: string[];
  /** The container is exempt from the engine's remapping of users. */
  hasHostUsers: boolean;
}

export interface Subnet {
  /** Written as `172.18.0.0/16`. */
  cidr: string;
  /** The host's own address in the subnet. */
  gateway: string;
}

export interface Network {
  name: string;
  driver: string;
  internal: boolean;
  ipv4: boolean;
  ipv6: boolean;
  joinable: boolean;
  /** The network's containers cannot call each other. */
  isolating: boolean;
  /** The network has no NAT, so a port there is not bound on the host, and is open to other networks. */
  routed: boolean;
  gateways: string[];
  subnets: Subnet[];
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
  /** The engine's name for each volume, by its name in the file. */
  volumes: Map<string, string>;
  /** The ports that the file's services publish on every address. */
  hostPorts: number[];
  /** Where each service finds its secrets and configs. */
  providedPaths: Map<string, string[]>;
}

export interface Platform {
  /** Identifies the engine, by whatever address it is reached. */
  identity: string;
  /** How a container reaches the user's machine; null where the host's network is that machine. */
  hostGateway: string | null;
  /** What the user must know or do so that containers can reach the user's machine. */
  hostAdvice?: string;
  /** The engine's host, when it is another machine. */
  remoteHost: string | null;
  majorVersion: number;
  inSwarm: boolean;
  isPodman: boolean;
  isInVm: boolean;
  /** The user's machine can listen on 127.0.0.1, but on no other address of 127.0.0.0/8. */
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

/** Whether a container is running, paused or restarting. Such a container keeps its names and ports. */
export function isActive({ state }: Container): boolean {
  return state === 'running' || state === 'paused' || state === 'restarting';
}

/** Why stopping a container would destroy it, if it would. */
export function whyUnstoppable({ autoRemove, labels }: ContainerDetails): string | undefined {
  if (autoRemove) return 'it runs with --rm';
  return 'com.docker.swarm.task.id' in labels ? 'it is a Swarm task' : undefined;
}

/** Whether a network resolves container names. The default bridge, `host` and `none` do not. */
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

/** Whether `docker compose run` has made the container. */
export function isOneOff({ labels }: Container): boolean {
  return labels['com.docker.compose.oneoff'] === 'True';
}

/** The service of a replica, or of a container of `docker compose run`, if it is of this project. */
export function serviceOf({ labels }: Container, project: string): string | undefined {
  const isOwn =
    labels['com.docker.compose.project'] === project && 'com.docker.compose.oneoff' in labels;
  return isOwn ? labels['com.docker.compose.service'] : undefined;
}

/** What Compose recorded of how it started the container's project, such as `working_dir`. */
export function projectLabel(container: Container | undefined, key: string): string | undefined {
  return container?.labels[`com.docker.compose.project.${key}`];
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

/** Whether a container has a network namespace of its own, and not the host's or another container's. */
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
  /** The MAC address that callers associate with `address`. */
  mac?: string;
}

export function networksOfAddresses(addresses: NetworkAddress[]): string[] {
  return unique(addresses.map(({ network }) => network));
}

/** The address that a container had before Portside stopped it. */
export interface SavedAddress extends NetworkAddress {
  container: string;
  /** The address is static: Docker gives the container this one and no other. */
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

/** Returns a note on how to get back a container that was removed while Portside had it stopped. */
export function removalNote(name: string, reference?: string | null): string {
  const remedy = reference?.startsWith('service/')
    ? `\`docker compose up -d ${shortName(reference)}\` makes it again`
    : 'Make it again as you first did, with `docker run`';
  return `${name} was removed while Portside had it stopped. ${remedy}.`;
}

/** Whether a container has a network namespace at present. One that waits to be restarted has none. */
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
  /** The MAC address to ask for. Engines before Docker 25 ignore it, and derive one from the IPv4 address. */
  mac?: string;
}

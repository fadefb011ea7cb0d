import { buffer } from 'node:stream/consumers';
import { ignoreStatus } from '../docker/client';
import type { Context } from '../docker/context';
import { inspectImage } from '../docker/images';
import { readSockets } from '../docker/sockets';
import { downloadArchive, hasPath } from '../docker/streams';
import { servedPorts } from '../kinds/served-ports';
import {
  isRunning,
  macAddressesOf,
  namespaceOf,
  type ContainerDetails,
  type MacAddress,
  type PublishedPort,
} from '../model/inventory';
import { NO_SOCKETS } from '../model/listeners';
import { containersOf } from '../model/names';
import type { Port } from '../model/ports';
import { detailsOf, type Listing } from '../model/snapshot';
import { environmentOf, type Variable } from '../model/variables';
import { readDetails } from '../reconcile/observe/listing';
import { ComposeMissingError } from '../spec/compose/ask';
import { SECRETS } from '../spec/compose/model';
import { readServiceVariables, type ServiceVariables } from '../spec/compose/service-variables';
import { TYPE } from '../tar/header';
import { TarReader } from '../tar/reader';
import { unique } from '../util/collections';
import type { Project } from './project';
import { currentVariables, type CurrentVariables } from './variables/current';

/** What a process needs to know to stand in for a Compose service. */
export interface Service {
  name: string;
  reference: string;
  isRunning: boolean;
  environment: Variable[];
  /** The variables that the service's image sets. */
  imageEnvironment: Variable[];
  networks: string[];
  names: string[];
  links: Record<string, string>;
  extraHosts: Record<string, string[]>;
  addresses: MacAddress[];
  /** The ports that callers could reach, or else the declared ones. */
  ports: Port[];
  /** The ports that the service publishes on this machine. */
  published: PublishedPort[];
  binds: ContainerDetails['binds'];
  /** The service's container is on another machine, so the files of its binds are not here. */
  isRemote?: boolean;
  volumePaths: string[];
  /** The paths of the service's secrets and configs. */
  providedPaths: string[];
  /** The mappings that the Compose file gives Portside as its provider. */
  providerPorts: string[];
  /** Warnings about the service's variables. */
  warnings: string[];
  /** Whether the service has a file or a folder at this path, as far as can be told. */
  hasFile(path: string): Promise<boolean>;
  /** Returns the content of one of the service's files, or undefined if it cannot be read. */
  read(path: string): Promise<Buffer | undefined>;
}

const MAX_COPY_BYTES = 16 * 1024 * 1024;

async function copyOut(context: Context, id: string, path: string): Promise<Buffer | undefined> {
  const tar = downloadArchive(context.engine, id, path, context.signal);
  try {
    const entry = await ignoreStatus([404], new TarReader(tar).next());
    const isFile = entry?.header.type === TYPE.file && entry.header.size <= MAX_COPY_BYTES;
    return isFile ? await buffer(entry.body) : undefined;
  } finally {
    await tar.return(undefined);
  }
}

/**
 * Returns the variables that the service would get now. If its Compose files cannot be read, the container's are
 * used.
 */
function todaysVariables(
  containerVariables: Variable[],
  imageVariables: Variable[],
  declared: ServiceVariables | Error | undefined,
): CurrentVariables {
  if (!declared || declared instanceof ComposeMissingError) {
    return { environment: containerVariables, warnings: [] };
  }
  if (!(declared instanceof Error)) {
    return currentVariables(containerVariables, imageVariables, declared);
  }
  const warning = `The variables are those that the container was created with, since ${declared.message}`;
  return { environment: containerVariables, warnings: [warning] };
}

/** Reads a service from its container. Returns undefined if it has none. */
export async function readServiceFromContainer(
  context: Context,
  listing: Listing,
  project: Project,
  name: string,
): Promise<Service | undefined> {
  const { engine } = context;
  const reference = `service/${project.name}/${name}`;
  const containers = containersOf(listing.containers, reference);
  const owners = containers.map((each) => namespaceOf(each, listing.containers));
  await readDetails(
    engine,
    listing,
    [...containers, ...owners].map(({ id }) => id),
  );
  const replicas = detailsOf(listing, containers);
  const replica = replicas.find(isRunning) ?? replicas[0];
  if (!replica) return undefined;
  const [owner = replica] = detailsOf(listing, [namespaceOf(replica, listing.containers)]);
  const [image, sockets, declared] = await Promise.all([
    inspectImage(engine, replica.imageId),
    listing.sockets.get(replica.id) ??
      (isRunning(replica) ? readSockets(context, replica, 'all') : NO_SOCKETS),
    project.file && readServiceVariables(name, project.file, project.invocation, context.signal),
  ]);
  const imageEnvironment = image ? environmentOf(image) : [];
  const secrets = replica.binds.flatMap(({ path }) => (path.startsWith(`${SECRETS}/`) ? path : []));
  return {
    name,
    reference,
    isRunning: isRunning(replica),
    binds: replica.binds,
    isRemote: engine.remoteHost !== null,
    ...todaysVariables(environmentOf(replica), imageEnvironment, declared),
    imageEnvironment,
    addresses: replicas.flatMap(macAddressesOf),
    providerPorts: [],
    networks: Object.keys(owner.networks),
    links: owner.links,
    extraHosts: owner.extraHosts,
    names: unique([name, ...Object.values(replica.dnsNames).flat()]),
    ports: servedPorts(replica, sockets, listing.sessions, true),
    published: engine.remoteHost ? [] : replicas.flatMap(({ published }) => published),
    volumePaths: replica.volumes.map(({ path }) => path),
    providedPaths: unique([...secrets, ...(project.file?.providedPaths.get(name) ?? [])]),
    hasFile: (path) => hasPath(engine, replica.id, path),
    read: (path) => copyOut(context, replica.id, path),
  };
}

import { isHostName } from '../../model/addresses';
import {
  composeService,
  hasDns,
  isActive,
  isOneOff,
  isRunning,
  type Container,
  type ContainerDetails,
} from '../../model/inventory';
import type { Port } from '../../model/ports';
import { shortName } from '../../model/references';
import { detailsOf, networksNamed, type Listing } from '../../model/snapshot';
import type { Neighbourhood } from '../../model/spec';
import { groupBy, namesOf, unique } from '../../util/collections';

/** What a service can call by name: a service, one of its replicas, a container, or an alias. */
export interface Neighbour {
  reference: string;
  /**
   * The neighbour's names, in lower case. No other neighbour is listed with them, and Docker resolves the first
   * to this neighbour alone.
   */
  names: [string, ...string[]];
  replicas: ContainerDetails[];
  /** The ports of an alias that stands in for the neighbour. */
  aliased: Port[];
}

type Candidate = Omit<Neighbour, 'names'> & { names: string[] };

/** Whether none of a neighbour's containers runs, and no alias stands in for it. */
export function isDown({ aliased, replicas }: Neighbour): boolean {
  return aliased.length === 0 && !replicas.some(isRunning);
}

export function networksOf(listing: Listing, scope: Neighbourhood): string[] {
  const { project, service } = scope;
  const members = listing.containers.filter((each) => composeService(each)?.project === project);
  const joinedNetworks = members.flatMap((container) => Object.keys(container.networks));
  // The service may have been created again since, on more networks.
  const serviceNetworks = members
    .filter((container) => composeService(container)?.name === service)
    .flatMap((container) => Object.keys(container.networks));
  const networks = scope.networks && [...scope.networks, ...serviceNetworks];
  const createdNetworks = namesOf(
    listing.networks.filter((network) => network.project === project),
  );
  const open = networksNamed(listing, networks ?? [...joinedNetworks, ...createdNetworks]).filter(
    (network) => hasDns(network) && !network.isolating,
  );
  return namesOf(open).sort();
}

function referenceOf(container: Container): string {
  const service = composeService(container);
  return service ? `service/${service.project}/${service.name}` : `container/${container.name}`;
}

/**
 * Returns the possible neighbours among the containers. A service has the names that its replicas share, and
 * each replica has its own.
 */
function containerCandidates(listing: Listing, project: string, networks: string[]): Candidate[] {
  const namesOn = ({ dnsNames }: ContainerDetails): string[] =>
    networks.flatMap((network) => dnsNames[network] ?? []);
  const members = detailsOf(listing).filter(
    (each) =>
      namesOn(each).length > 0 &&
      !isOneOff(each) &&
      (isActive(each) || composeService(each)?.project === project),
  );
  return [...groupBy(members, referenceOf)].flatMap(([reference, replicas]) => {
    const shared = namesOn(replicas[0]).filter((name) =>
      replicas.every((each) => namesOn(each).includes(name)),
    );
    const singly = (replicas.length > 1 ? replicas : []).map((each) => ({
      reference: `container/${each.name}`,
      names: namesOn(each).filter((name) => !shared.includes(name)),
      replicas: [each],
    }));
    return [{ reference, names: shared, replicas }, ...singly].map((each) => ({
      ...each,
      aliased: [],
    }));
  });
}

function aliasCandidates({ sessions }: Listing, networks: string[]): Candidate[] {
  return sessions.flatMap(({ attachments, target, routes, hostName }) => {
    // Such a name leads to this machine's loopback, and needs no relay.
    if (hostName) return [];
    const names = attachments.flatMap(({ network, aliases }) =>
      networks.includes(network) ? aliases : [],
    );
    const aliased = routes.map(({ protocol, listen }) => ({ protocol, port: listen }));
    return names.length > 0
      ? { reference: target ?? `name/${names[0]}`, names, replicas: [], aliased }
      : [];
  });
}

function merged(reference: string, same: Candidate[]): Candidate {
  const names = same.flatMap((each) => each.names).map((name) => name.toLowerCase());
  const usual = names.filter((name) => name === shortName(reference).toLowerCase());
  return {
    reference,
    names: unique([...usual, ...names]).filter(isHostName),
    replicas: same.flatMap(({ replicas }) => replicas),
    aliased: same.flatMap(({ aliased }) => aliased),
  };
}

/**
 * Finds the neighbours. The containers on the networks must have been inspected. If two have the
 * same name, the one in the project gets it.
 */
export function findNeighbours(listing: Listing, scope: Neighbourhood): Neighbour[] {
  const { project, service, links, expected, leavesCallers } = scope;
  const networks = networksOf(listing, scope);
  const own = `service/${project}/`;
  const present = [
    ...containerCandidates(listing, project, networks),
    ...aliasCandidates(listing, networks),
  ];
  const known = new Set(present.flatMap(({ names }) => names.map((name) => name.toLowerCase())));
  const awaited = expected
    .filter(({ host, isService }) => isService && !known.has(host))
    .map(({ host }) => ({ reference: own + host, names: [host], replicas: [], aliased: [] }));
  const rank = ({ reference }: Candidate): string =>
    `${Number(!reference.startsWith(own))} ${reference}`;
  const all = [...groupBy([...present, ...awaited], ({ reference }) => reference)]
    .map(([reference, same]) => merged(reference, same))
    .sort((a, b) => (rank(a) < rank(b) ? -1 : 1));
  const bearers = groupBy(
    all.flatMap((each) => each.names.map((name) => ({ name, each }))),
    ({ name }) => name,
  );
  const isItself = ({ replicas, reference }: Candidate): boolean =>
    !leavesCallers && [reference, ...replicas.map(referenceOf)].includes(own + (service ?? ''));
  return all.flatMap((each) => {
    const sole = each.names.find((name) => bearers.get(name)?.length === 1);
    if (!sole || isItself(each)) return [];
    const linked = Object.keys(links).filter((name) => each.names.includes(links[name] ?? ''));
    const kept = each.names.filter(
      (name) => bearers.get(name)?.[0].each === each && !Object.hasOwn(links, name),
    );
    return { ...each, names: [sole, ...unique([...kept, ...linked]).filter((n) => n !== sole)] };
  });
}

import { isHostName } from '../../model/addresses';
import { PortsideError, UnknownNameError } from '../../model/errors';
import {
  canPublish,
  guestsOf,
  hasDns,
  hasNamespace,
  isActive,
  whyUnstoppable,
  type ContainerDetails,
} from '../../model/inventory';
import {
  nearTarget,
  parseDestination,
  parseTarget,
  projectsIn,
  type Match,
  type TargetName,
} from '../../model/names';
import { portsClash } from '../../model/ports';
import { shortName } from '../../model/references';
import type { Session } from '../../model/session';
import {
  detailsOf,
  requireNetwork,
  socketsOf,
  type Listing,
  type Snapshot,
} from '../../model/snapshot';
import { isSameSpec, requestedPorts, sessionId, type Declaration } from '../../model/spec';
import { namesOf, unique, uniqueBy } from '../../util/collections';
import { formatList, quote } from '../../util/text';
import type { Target } from '../kind';

// The service that an alias stands in for: its names, and which of its replicas must stop.

function refuseUnfit(stopping: ContainerDetails[], { containers }: Listing, name: string): void {
  const instead = `Use \`portside redirect ${name} PORTS\`, which leaves it running.`;
  for (const replica of stopping) {
    const stop = `an alias must stop ${replica.name}`;
    const reason = whyUnstoppable(replica);
    if (reason) throw new PortsideError(`${stop}, and that would destroy it (${reason})`, instead);
    const guests = namesOf(guestsOf(replica, containers));
    if (guests.length > 0) {
      throw new PortsideError(
        `${stop}, and that would cut off what shares its network: ${formatList(guests)}`,
        instead,
      );
    }
  }
}

/**
 * Whether a replica may keep running beside the alias, with its ports diverted. This is for a replica that
 * Docker or Compose has started again, because Compose fails if a container that it waits for stops. The replica
 * must still stop if it has a host port that the alias needs.
 */
function mayStay(replica: ContainerDetails, asked: Declaration, snapshot: Snapshot): boolean {
  const session = snapshot.sessions.find(({ id }) => id === sessionId(asked));
  const isRepair = snapshot.isUnattended && isSameSpec(session, asked);
  if (asked.spec.keepsStopped) return false;
  if (asked.spec.followsService) return true;
  if (!(isRepair || asked.source === 'compose') || snapshot.missing.has('nft')) return false;
  const toHost = parseDestination(asked.spec.to ?? 'host').type === 'host';
  const called = requestedPorts(asked.spec)?.map(({ to }) => to);
  return !replica.published.some(
    (port) =>
      session?.takenPorts.some((taken) => portsClash(taken, port)) ||
      (toHost && (called ?? [port.containerPort]).includes(port.port)),
  );
}

/** The Compose project that a service which is not created yet most likely belongs to. */
function likelyProject(listing: Listing, target: TargetName, { set, origin }: Declaration): string {
  const { containers, networks } = listing;
  const projects = unique(networks.flatMap(({ project }) => project ?? []));
  const named = target.type === 'service' ? target.project : undefined;
  const sole = projects.length === 1 ? projects : [];
  const guesses = named ? [named] : [set, ...projectsIn(containers, origin.folder), ...sole];
  const project = guesses.find((guess) => guess && projects.includes(guess));
  if (project) return project;
  const choices = namesOf(networks.filter(hasDns));
  throw new UnknownNameError(
    `there is no container or service named ${quote(target.name)}, so its network is not known`,
    nearTarget(containers, target),
    `Give one with --network${choices.length > 0 ? `: ${formatList(choices)}` : ''}.`,
  );
}

/**
 * Returns the project whose every network an alias joins, if any. An alias does so if its service had no
 * container when the alias began, which shows in its having only the service's name.
 */
export function projectToCover({ spec, target, attachments }: Session): string | undefined {
  const [type, project] = target?.split('/') ?? [];
  const hadNoContainer = attachments.every(({ aliases }) => aliases.length <= 1);
  return type === 'service' && hadNoContainer && !spec.network ? project : undefined;
}

export function findService(
  match: Match | undefined,
  asked: Declaration,
  snapshot: Snapshot,
  earlier?: Session,
): Target {
  const { target = '', network: networkName } = asked.spec;
  const name = shortName(target);
  const given = networkName ? requireNetwork(snapshot, networkName) : undefined;
  const found = detailsOf(snapshot, match?.containers ?? []);
  // A container of this name on another network does not conflict with the alias.
  const replicas = !given || found.some(({ networks }) => given.name in networks) ? found : [];
  let reference = match?.reference ?? null;
  let taken = snapshot.networks.filter(hasDns).flatMap(({ name: network }) => {
    const names = replicas.flatMap(({ dnsNames }) => dnsNames[network] ?? []).filter(isHostName);
    return names.length > 0 ? [{ network, aliases: unique(names).sort() }] : [];
  });
  const stopping = replicas.filter((each) => isActive(each) && !mayStay(each, asked, snapshot));
  refuseUnfit(stopping, snapshot, name);
  const [first] = replicas;
  if (first && taken.length === 0 && !earlier) {
    const fault = `${first.name} is not on a user-defined network, and the default bridge has no DNS`;
    throw new PortsideError(
      fault,
      `Use \`portside redirect ${name} PORTS\`, which works by address.`,
    );
  }
  if (replicas.length === 0) {
    const named = parseTarget(reference ?? target);
    const otherwise = (): string | undefined =>
      earlier ? projectToCover(earlier) : likelyProject(snapshot, named, asked);
    const project = given ? given.project : otherwise();
    const networks = given
      ? [given]
      : snapshot.networks.filter((each) => project && each.project === project);
    taken = networks.map((network) => ({ network: network.name, aliases: [name] }));
    reference = earlier?.target ?? (project ? `service/${project}/${name}` : null);
  }
  // Callers may still use the names that the service had when the session began.
  const kept = (earlier?.attachments ?? []).filter(({ aliases }) => aliases.length > 0);
  const all = uniqueBy([...kept, ...taken], ({ network }) => network);
  // Docker publishes ports through a container's first network, so one that can publish goes first.
  const able = all.filter(({ network }) => canPublish(requireNetwork(snapshot, network)));
  const attachments = unique([...able, ...all]);
  const entered = replicas.filter((each) => hasNamespace(each) && !stopping.includes(each));
  return {
    reference,
    replicas,
    attachments,
    stopping,
    diverted: entered,
    sockets: socketsOf(snapshot, replicas),
  };
}

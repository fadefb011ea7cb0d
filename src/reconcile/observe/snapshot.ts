import type { Context } from '../../docker/context';
import { ensureImage } from '../../docker/images';
import { listSwarmServices } from '../../docker/networks';
import { hostAddresses, readPlatform } from '../../docker/platform';
import { readProcSockets, readSockets } from '../../docker/sockets';
import { fixedHostPorts, kindOf, listensOnHost } from '../../kinds';
import type { Discovery } from '../../kinds/kind';
import { familyOf } from '../../model/addresses';
import { tryOrUndefined } from '../../model/errors';
import { isRunning, type ContainerDetails } from '../../model/inventory';
import { NO_SOCKETS, type Sockets } from '../../model/listeners';
import { hasContainers, type Match } from '../../model/names';
import { detailsOf, type Listing, type Obstacles, type Snapshot } from '../../model/snapshot';
import { requestedPorts } from '../../model/spec';
import { matchNames } from '../../routing/matches';
import { authorityPath } from '../../state/folders';
import { transportOf } from '../../transports';
import { mapLimited, unique } from '../../util/collections';
import type { Step } from '../plan/steps';
import { withHostRoute } from './host-route';
import { membersOf, readDetails, readMembers } from './listing';

async function readDiscovered(
  context: Context,
  snapshot: Snapshot,
  discovery: Discovery,
): Promise<void> {
  await readMembers(context.engine, snapshot, discovery.networks(snapshot));
  const running = discovery.containers(snapshot).filter(({ id }) => !snapshot.sockets.has(id));
  // A container that stops meanwhile counts as having no ports.
  const look = (each: ContainerDetails): Promise<Sockets> =>
    readSockets(context, each).catch(() => NO_SOCKETS);
  await mapLimited(unique(running), async (each) =>
    snapshot.sockets.set(each.id, await look(each)),
  );
  snapshot.hostSockets = await readProcSockets('self');
}

/**
 * Adds to the snapshot what one step needs: its containers, the names on their networks, and their
 * listening sockets.
 */
export async function readForStep(
  context: Context,
  snapshot: Snapshot,
  { declaration, current }: Step,
): Promise<void> {
  const { spec } = declaration;
  // If this throws, `decide` hits the same error and reports it.
  const matches = tryOrUndefined(() => matchNames(declaration, snapshot, current));
  if (!matches) return;
  const { target, destination, written } = matches;
  const named = [...(target?.containers ?? []), ...(destination?.containers ?? [])];
  const mayBeNew = !listensOnHost(spec) && !hasContainers(target);
  const networks = [
    ...named.flatMap((container) => Object.keys(container.networks)),
    ...(current?.attachments ?? []).map(({ network }) => network),
    ...snapshot.networks.flatMap(({ name, project }) =>
      name === spec.network || (mayBeNew && project) ? name : [],
    ),
  ];
  await readDetails(context.engine, snapshot, [
    ...named.map(({ id }) => id),
    ...membersOf(snapshot, networks),
  ]);

  // A session's time counts from its plan, so the first build of the image must come before that.
  if (spec.for && !context.isDryRun) await ensureImage(context);
  const { discovery } = kindOf(spec);
  if (discovery) return readDiscovered(context, snapshot, discovery);
  const requested = requestedPorts(spec)?.map(({ to }) => to);
  for (const [match, awaited] of [
    [target, requested ? [] : 'all'],
    [destination, matches.sameDestination ? [] : (requested ?? 'all')],
  ] as [Match | undefined, number[] | 'all'][]) {
    const first = detailsOf(snapshot, match?.containers ?? []).find(isRunning);
    // Many steps may have one target, and on some engines each look takes a container.
    const known = first && snapshot.sockets.get(first.id)?.listeners;
    const isKnown =
      known &&
      awaited !== 'all' &&
      awaited.every((port) => known.some((each) => each.port === port));
    if (first && !isKnown) {
      snapshot.sockets.set(first.id, await readSockets(context, first, awaited));
    }
  }
  if (written?.type === 'host') {
    if (transportOf(spec).reachesEngineHost) snapshot.platform = await withHostRoute(context);
  } else if (
    written &&
    'name' in written &&
    !hasContainers(destination) &&
    snapshot.platform.inSwarm
  ) {
    snapshot.swarmServices ??= await listSwarmServices(context.engine);
  }
}

/** Starts a Snapshot with what all steps share. `readForStep` adds the rest. */
export async function beginSnapshot(
  { engine, unattended, home }: Context,
  listing: Listing,
  steps: Step[],
  obstacles: Obstacles,
): Promise<Snapshot> {
  const gateways = listing.networks.flatMap((network) => network.gateways);
  const askedPorts = steps
    .filter(({ action }) => action !== 'remove')
    .flatMap(({ declaration }) => fixedHostPorts(declaration.spec));
  return {
    ...listing,
    ...obstacles,
    sockets: new Map(listing.sockets),
    platform: await readPlatform(engine),
    authority: authorityPath(home),
    isUnattended: Boolean(unattended),
    askedOnIpv6: askedPorts.filter(({ address }) => familyOf(address) === 6),
    hostAddresses: unique([...hostAddresses(engine), ...gateways]),
  };
}

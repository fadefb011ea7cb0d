import type { Engine } from '../docker/client';
import { describeHolder } from '../docker/holder';
import { inheritedLabels } from '../docker/inherited';
import { isRunning, type Container } from '../model/inventory';
import { labelsOfService, ownSessionLabels } from '../model/labels';
import { fullName } from '../model/session';
import type { Listing } from '../model/snapshot';
import { needsKeeping } from '../reconcile/plan/health';
import { findController } from '../state/claims';
import { findKeeper } from '../state/keeper-record';
import { hasLink } from '../transports';
import { namesOf, filterAsync } from '../util/collections';
import { formatList } from '../util/text';

export interface KeeperStatus {
  /** What repairs the sessions, in words. */
  by?: string;
  /** The names of the sessions that need a keeper or a controller, and have neither. */
  unkept: string[];
  /** The containers whose labels ask for sessions, where no controller reads them. */
  unread: string[];
  /** The controller, in words, if it is of an earlier release. */
  outdated?: string;
}

async function hasOwnLabels(
  engine: Engine,
  container: Container,
  all: Container[],
): Promise<boolean> {
  const inherited = await inheritedLabels(engine, container.imageId);
  return (
    ownSessionLabels(container, { ...inherited, ...labelsOfService(container, all) }).length > 0
  );
}

export async function readKeeperStatus(
  engine: Engine,
  listing: Listing,
  env: NodeJS.ProcessEnv,
): Promise<KeeperStatus> {
  const { sessions, containers } = listing;
  const labelledContainers = containers.filter(
    (each) => isRunning(each) && ownSessionLabels(each).length > 0,
  );
  const needingKeeper = sessions.filter((each) => needsKeeping(each) && !hasLink(each));
  const [controller, keeper] = await Promise.all([
    findController(engine),
    needingKeeper.length > 0 ? findKeeper(engine, env) : undefined,
  ]);
  const ownKeeper = keeper && describeHolder(keeper.holder, 'the keeper');
  const outdated = controller?.isOutdated ? controller.description : undefined;
  const current = outdated ? undefined : controller;
  const by = current?.isSeen ? current.description : (ownKeeper ?? current?.description);
  const unread = controller
    ? []
    : await filterAsync(labelledContainers, (each) => hasOwnLabels(engine, each, containers));
  return { by, unkept: by ? [] : needingKeeper.map(fullName), unread: namesOf(unread), outdated };
}

export const KEEPER_REMEDY = "Run a session's command again, or `portside controller --detach`.";

export const UPDATE_CONTROLLER =
  'Start it again with this release. For a detached one, run `portside controller --detach` as you first did.';

export function describeOutdated(controller: string): string {
  return `${controller} is outdated, so it may not repair every session, and its failures show only in its log`;
}

export function describeKeeperStatus(
  { by, unkept, unread, outdated }: KeeperStatus,
  hasSessions: boolean,
): string[] {
  return [
    outdated && `Warning: ${describeOutdated(outdated)}. ${UPDATE_CONTROLLER}`,
    hasSessions && by && `Kept by ${by}.`,
    hasSessions && !by && unkept.length === 0 && 'Nothing keeps these sessions, and none needs it.',
    unkept.length > 0 && `Nothing keeps ${formatList(unkept)} through a restart. ${KEEPER_REMEDY}`,
    unread.length > 0 &&
      `No controller runs, so the labels of ${formatList(unread)} are not read. Run \`portside controller --detach\`.`,
  ].filter((line) => typeof line === 'string');
}

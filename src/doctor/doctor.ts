import {
  describeOutdated,
  KEEPER_REMEDY,
  readKeeperStatus,
  UPDATE_CONTROLLER,
} from '../controller/keeper-status';
import { isKeeperOff } from '../controller/start-keeper';
import { listUserContainers } from '../docker/containers';
import type { Context } from '../docker/context';
import { runHelper } from '../docker/helpers';
import { readInfo } from '../docker/platform';
import { RENEW_IMAGE } from '../model/definition';
import { PortsideError } from '../model/errors';
import { firstToReachUs, withHostRoute } from '../reconcile/observe/host-route';
import { withHealth } from '../reconcile/observe/health';
import { readListing, unreadableSidecars } from '../reconcile/observe/listing';
import { findStrays } from '../reconcile/operations/prune';
import { healthOf } from '../reconcile/plan/health';
import { describeBadInput, describeFailedSessions } from '../reconcile/report/failures';
import { findController } from '../state/claims';
import { readReports } from '../state/controller-reports';
import { keeperLog } from '../state/keeper-record';
import { namesOf } from '../util/collections';
import { formatCount, formatList } from '../util/text';
import { finding, type Finding, type Outcome } from './finding';
import { checkAbilities, checkImage } from './images';

export type { Finding };

async function checkEngine({ engine }: Context): Promise<string> {
  const info = await readInfo(engine);
  if (info.OSType === 'windows') {
    throw new PortsideError('the engine runs Windows containers', 'Switch it to Linux containers.');
  }
  return `${info.BuildahVersion ? 'Podman' : 'Docker'} ${info.ServerVersion ?? ''} at ${engine.endpoint.url}`;
}

async function checkSocat(context: Context): Promise<string> {
  const version = await runHelper(context, { script: 'socat -V' }, RENEW_IMAGE);
  return /socat version \S+/.exec(version)?.[0] ?? 'socat runs';
}

async function checkNft(context: Context): Promise<string> {
  const script = `nft 'table inet t { flags owner; chain c { type nat hook prerouting priority 0; tcp dport 1 redirect to :2; }; }' && nft --version`;
  const remedy = `redirect and the kernel relay need nft in the image, and Linux 5.12 with nf_tables. ${RENEW_IMAGE}`;
  const version = await runHelper(context, { script, capabilities: ['NET_ADMIN'] }, remedy);
  return `${version.trim()}, with owned tables`;
}

/**
 * Checks that a container, placed as a session's far end would be, can reach a port that we open on
 * 127.0.0.1.
 */
async function checkHostRoute(context: Context): Promise<string> {
  const { remoteHost } = context.engine;
  if (remoteHost) return `not tried: \`host\` is ${remoteHost}, where the engine runs`;
  const { hostGateway: gateway, hostAdvice } = await withHostRoute(context);
  if (await firstToReachUs(context, gateway ? 'bridge' : 'host', [gateway ?? '127.0.0.1'])) {
    return `127.0.0.1 is reached through ${gateway ?? "the host's network"}`;
  }
  throw new PortsideError(
    "a container cannot reach this machine's 127.0.0.1",
    hostAdvice ?? 'The engine does not share this network. Name your machine with `--to ADDRESS`.',
  );
}

async function checkStrays({ engine }: Context): Promise<string> {
  const listed = await readListing(engine);
  const { containers, volumes } = await findStrays(engine, listed);
  const listing = await withHealth(engine, listed, listed.sessions);
  const broken = listing.sessions.filter(
    (session) => healthOf(session, listing).state === 'broken',
  );
  const found = [
    ...namesOf(broken).map((name) => `the session ${name}`),
    ...namesOf(containers).map((name) => `the container ${name}`),
    ...namesOf(volumes).map((name) => `the volume ${name}`),
  ];
  if (found.length > 0) {
    const remedy =
      broken.length > 0
        ? 'To repair a session, start it again. `portside prune` removes all of these.'
        : 'Run `portside prune`.';
    throw new PortsideError(`broken or left behind: ${formatList(found)}`, remedy);
  }
  const later = formatList(namesOf(unreadableSidecars(listing)));
  if (later) {
    throw new PortsideError(
      `in a format that this release cannot read: ${later}`,
      'Upgrade Portside.',
    );
  }
  return `none, beside ${formatCount(listing.sessions.length, 'session')}`;
}

async function checkPermissions({ engine }: Context): Promise<string> {
  return `may list ${formatCount((await listUserContainers(engine)).length, 'container')}`;
}

async function checkKeeper({ engine }: Context, env: NodeJS.ProcessEnv): Promise<string> {
  const { by, unkept } = await readKeeperStatus(engine, await readListing(engine), env);
  if (by) return `${by} keeps the sessions`;
  if (unkept.length === 0) return 'no session needs one';
  const fault = `nothing keeps ${formatList(unkept)} through a restart`;
  if (isKeeperOff(env)) return `turned off, so ${fault}`;
  throw new PortsideError(fault, `${KEEPER_REMEDY} The keeper's log is ${keeperLog(env)}.`);
}

async function checkController({ engine }: Context, env: NodeJS.ProcessEnv): Promise<Outcome> {
  const [controller, reports] = await Promise.all([findController(engine), readReports(engine)]);
  const failures = [...describeBadInput(reports), ...describeFailedSessions(reports)];
  if (failures.length > 0) {
    throw new PortsideError(
      failures.join('\n'),
      'Put that right. The controller then tries again by itself.',
    );
  }
  if (!controller) {
    const { unread } = await readKeeperStatus(engine, await readListing(engine), env);
    if (unread.length === 0) return 'none runs';
    const detail = `no controller reads the labels of ${formatList(unread)}`;
    return { detail, remedy: 'Run `portside controller --detach`.' };
  }
  const { description, isOutdated } = controller;
  return isOutdated
    ? { detail: describeOutdated(description), remedy: UPDATE_CONTROLLER }
    : `${description} reports no failure`;
}

/** The checks that follow the check of the engine, in the order that they run. */
const CHECKS = [
  { check: 'permissions', run: checkPermissions },
  { check: 'image', run: checkImage },
  { check: 'socat', run: checkSocat, needs: 'image' },
  { check: 'nft', run: checkNft, needs: 'image' },
  { check: 'abilities', run: checkAbilities, needs: 'image' },
  { check: 'host route', run: checkHostRoute, needs: 'image' },
  { check: 'strays', run: checkStrays },
  { check: 'keeper', run: checkKeeper },
  { check: 'controller', run: checkController },
];

export async function* diagnose(context: Context, env: NodeJS.ProcessEnv): AsyncGenerator<Finding> {
  const engine = await finding('engine', () => checkEngine(context));
  const failed = engine.status === 'failed' ? ['engine'] : [];
  const isDenied = engine.detail.startsWith('no permission');
  yield isDenied ? { ...engine, check: 'permissions' } : engine;
  for (const { check, run, needs } of CHECKS) {
    const lacks = failed.find((name) => name === 'engine' || name === needs);
    const name = isDenied && check === 'permissions' ? 'engine' : check;
    const result: Finding = lacks
      ? { check: name, status: 'skipped', detail: `needs the ${lacks}` }
      : await finding(check, () => run(context, env));
    if (result.status === 'failed') failed.push(check);
    yield result;
  }
}

import type { Context } from '../docker/context';
import { runHelper } from '../docker/helpers';
import { imageLabels } from '../docker/images';
import { readInfo } from '../docker/platform';
import { DEFAULT_IMAGE, idle } from '../model/definition';
import { messageOf, PortsideError } from '../model/errors';
import { count, some } from '../model/text';
import { healthOf } from '../reconcile/health';
import { firstToReachUs, withHostRoute } from '../reconcile/host-route';
import { readHealth, readListing, unreadable } from '../reconcile/listing';
import { findStrays } from '../reconcile/prune';

export interface Finding {
  check: string;
  status: 'ok' | 'failed' | 'skipped';
  detail: string;
  remedy?: string;
}

const REBUILD =
  'Run `portside image build`, or `portside image build --from-host` without a registry.';

async function finding(check: string, run: () => Promise<string>): Promise<Finding> {
  try {
    return { check, status: 'ok', detail: await run() };
  } catch (error) {
    const remedy =
      (error instanceof PortsideError && error.hint) || "Look at the engine's own log.";
    return { check, status: 'failed', detail: messageOf(error), remedy };
  }
}

async function checkEngine({ engine }: Context): Promise<string> {
  const info = await readInfo(engine);
  if (info.OSType === 'windows')
    throw new PortsideError('the engine runs Windows containers', 'Switch it to Linux containers.');
  return `${info.BuildahVersion ? 'Podman' : 'Docker'} ${info.ServerVersion ?? ''} at ${engine.endpoint.url}`;
}

async function checkSocat({ engine }: Context, image: string): Promise<string> {
  const version = await runHelper(engine, { ...idle(image), script: 'socat -V' }, REBUILD);
  return /socat version \S+/.exec(version)?.[0] ?? 'socat runs';
}

async function checkNft({ engine }: Context, image: string): Promise<string> {
  const script = `nft 'table inet t { flags owner; chain c { type nat hook prerouting priority 0; tcp dport 1 redirect to :2; }; }' && nft --version`;
  const remedy = `redirect and the kernel relay need nft in the image, and Linux 5.12 with nf_tables. ${REBUILD}`;
  const definition = { ...idle(image), script, capabilities: ['NET_ADMIN'] };
  return `${(await runHelper(engine, definition, remedy)).trim()}, with owned tables`;
}

/** Calls a port of our own on 127.0.0.1, from where a session's far end would stand. */
async function checkHostRoute(context: Context): Promise<string> {
  const { remoteHost } = context.engine;
  if (remoteHost) return `not tried: \`host\` is ${remoteHost}, where the engine runs`;
  const { hostGateway: gateway, hostAdvice } = await withHostRoute(context);
  if (await firstToReachUs(context, gateway ? 'bridge' : 'host', [gateway ?? '127.0.0.1']))
    return `127.0.0.1 is reached through ${gateway ?? "the host's network"}`;
  throw new PortsideError(
    "a container cannot reach this machine's 127.0.0.1",
    hostAdvice ?? 'The engine does not share this network. Name your machine with `--to ADDRESS`.',
  );
}

async function checkStrays({ engine }: Context): Promise<string> {
  const listing = await readListing(engine);
  const { containers, volumes } = await findStrays(engine, listing);
  await readHealth(engine, listing, listing.sessions);
  const broken = listing.sessions.filter(
    (session) => healthOf(session, listing).state === 'broken',
  );
  const names = [...broken, ...containers, ...volumes].map(({ name }) => name);
  if (names.length > 0) {
    throw new PortsideError(
      `broken or left behind: ${some(names)}`,
      'Run `portside prune`, or mend a session by starting it again.',
    );
  }
  if (unreadable(listing).length > 0) {
    throw new PortsideError(
      `in a format that this release cannot read: ${some(unreadable(listing).map(({ name }) => name))}`,
      'Upgrade Portside.',
    );
  }
  return `none, beside ${count(listing.sessions.length, 'session')}`;
}

export async function* diagnose(context: Context): AsyncGenerator<Finding> {
  const { image = DEFAULT_IMAGE } = context;
  const skipped = (checks: string[], detail: string): Finding[] =>
    checks.map((check) => ({ check, status: 'skipped', detail }));
  const inImage = { socat: checkSocat, nft: checkNft, 'host route': checkHostRoute };

  const engine = await finding('engine', () => checkEngine(context));
  if (engine.status === 'failed') {
    const denied = engine.detail.startsWith('no permission');
    yield { ...engine, check: denied ? 'permissions' : 'engine' };
    yield* skipped(
      [denied ? 'engine' : 'permissions', 'image', ...Object.keys(inImage), 'strays'],
      'needs the engine',
    );
    return;
  }
  yield engine;
  yield await finding(
    'permissions',
    async () =>
      `may list ${count((await readListing(context.engine)).containers.length, 'container')}`,
  );
  const present = await finding('image', async () => {
    if (await imageLabels(context.engine, image)) return image;
    throw new PortsideError(
      `${image} is not on the engine yet`,
      image === DEFAULT_IMAGE ? REBUILD : `Run \`docker pull ${image}\`.`,
    );
  });
  yield present;
  if (present.status === 'failed') yield* skipped(Object.keys(inImage), 'needs the image');
  else
    for (const [check, run] of Object.entries(inImage))
      yield await finding(check, () => run(context, image));
  yield await finding('strays', () => checkStrays(context));
}

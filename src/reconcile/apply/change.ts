import { randomBytes } from 'node:crypto';
import { MOST_STARTS, startWithAddresses } from '../../docker/addresses';
import { UnreachableError, type Engine } from '../../docker/client';
import { endRestarts, removeContainer, renameContainer } from '../../docker/containers';
import { withoutAbort, type Context } from '../../docker/context';
import { createContainer } from '../../docker/create';
import { createHelper, removeHelper } from '../../docker/helpers';
import { ensureImage } from '../../docker/images';
import { runScript, uploadArchive } from '../../docker/streams';
import { stopUserContainers } from '../../docker/user-containers';
import { createManagedVolume, removeVolume } from '../../docker/volumes';
import { isWildcard } from '../../model/addresses';
import { imageOf, type Definition } from '../../model/definition';
import { messageWithHint } from '../../model/errors';
import {
  isRunning,
  networksOfAddresses,
  type Container,
  type NetworkAddress,
} from '../../model/inventory';
import { LEAVING, OUTDATED } from '../../model/labels';
import { isPlaceholder, recordOf, type Session } from '../../model/session';
import { secretName, SHARED } from '../../relays/relay';
import { stopSidecars } from '../../resets/stop-sidecars';
import type { Issued } from '../../sidecar/certificates';
import { isFarEnd, sessionVolume } from '../../sidecar/layout';
import { LEAVE_SCRIPT } from '../../sidecar/supervisor';
import { withAddressLocks } from '../../state/address-locks';
import { giveBack } from '../../state/give-back';
import { LockLostError } from '../../state/locks';
import { sidecarLabels } from '../../state/sidecars';
import { packFiles } from '../../tar/header';
import { settleAll, unique } from '../../util/collections';
import { readSessions } from '../observe/listing';
import type { Change } from '../plan/steps';
import { launchAll } from './launch';

/** A self-signed certificate is made once, and the session keeps it. */
async function issueCertificate(session: Session): Promise<Issued | undefined> {
  const { spec, certificate, routes, attachments } = session;
  if (!spec.tls || spec.tls_cert || certificate || routes.length === 0) return undefined;
  const { issueServer } = await import('../../sidecar/certificates');
  const addresses = routes.map(({ address }) => address).filter((address) => !isWildcard(address));
  const names = attachments.flatMap(({ aliases }) => aliases);
  return issueServer(unique(['localhost', '127.0.0.1', '::1', ...addresses, ...names]), 825);
}

/** Each method adds to `undo` the action that reverses it. */
class Transaction {
  private readonly undo: (() => Promise<unknown>)[] = [];

  constructor(
    private readonly context: Context,
    private readonly change: Change,
  ) {}

  async makeVolume(): Promise<void> {
    const { id } = this.change.session;
    const name = sessionVolume(id);
    this.undo.push(() => removeVolume(this.context.engine, name));
    await createManagedVolume(this.context.engine, name, { type: 'session', id });
  }

  /** Returns their ids. Keys go through the engine's API into the session's volume, and nowhere else. */
  async makeSidecars(): Promise<string[]> {
    const { engine, unattended } = this.context;
    const { session, create } = this.change;
    const made = await issueCertificate(session);
    const record = recordOf({ ...session, certificate: made?.fingerprint ?? session.certificate });
    const shared = {
      session: record,
      origin: session.origin,
      byController: unattended === 'controller',
    };
    const ids = await settleAll(
      create.map((sidecar) => {
        const name = `portside-${session.name}-${sidecar.role}-${randomBytes(3).toString('hex')}`;
        const labels = sidecarLabels(name, { ...sidecar, ...shared });
        this.undo.push(() => removeContainer(engine, name));
        return createContainer(engine, sidecar.definition, { name, labels, lifetime: 'session' });
      }),
    );
    const secrets = {
      ...this.change.secrets,
      ...(made && { tls_cert: made.certificate, tls_key: made.key }),
    };
    const files = Object.entries(secrets).map(
      ([file, text]) => [secretName(record, file), text] as const,
    );
    const holder = ids.find((_, index) => create[index]?.definition.mounts?.length);
    if (holder && files.length > 0) {
      await uploadArchive(engine, holder, SHARED, packFiles(Object.fromEntries(files), 0o600));
    }
    return ids;
  }

  /** One that has started is not undone, since other sessions may join it at any moment. */
  async startSplitters(): Promise<void> {
    const { context, change } = this;
    const start = async (definition: Definition): Promise<void> => {
      const id = await createHelper(context.engine, definition, 'detached', 'splitter');
      await launchAll(withoutAbort(context), [id]).catch(async (error: unknown) => {
        await removeHelper(context.engine, id);
        throw error;
      });
    };
    await settleAll(change.splitters.map(start));
  }

  /** `resetting` is the stop of the disconnected sidecars, whose connections the displaced ones may share. */
  async switchTo(ids: string[], resetting: Promise<void>): Promise<void> {
    const { context, undo, change } = this;
    const { displaced, stopContainers, reserved, session } = change;
    const { addresses = [] } = session;
    const atStake = [...reserved, ...addresses];
    const cleanUp = withoutAbort(context);
    const displace = async (): Promise<void> => {
      context.signal.throwIfAborted();
      if (displaced.length === 0) return;
      await resetting;
      undo.push(() => withAddressLocks(cleanUp, atStake, () => launchAll(cleanUp, displaced)));
      await stopSidecars(context, displaced);
    };
    // A user's container stops for as long as it likes, so no network is locked meanwhile.
    if (stopContainers.length > 0) {
      await displace();
      undo.push(() => giveBack(context, stopContainers, { addresses }));
      await stopUserContainers(context, stopContainers, 'the alias stops');
    }
    await withAddressLocks(context, atStake, async () => {
      if (stopContainers.length === 0) await displace();
      context.signal.throwIfAborted();
      undo.push(() => stopSidecars(cleanUp, ids));
      await this.startSidecars(ids);
    });
    context.signal.throwIfAborted();
  }

  private async startSidecars(ids: string[]): Promise<void> {
    const { create, session } = this.change;
    const { addresses = [], stopped } = session;
    const idsOf = (some: typeof create): string[] =>
      some.flatMap((sidecar) => ids[create.indexOf(sidecar)] ?? []);
    // The sidecar takes the stopped container's address. That way it gets the callers that cached
    // the address, and no other container can take it.
    const vacated = addresses.filter(({ container }) => container === stopped[0]);
    const joining = create.filter(({ definition }) => definition.place.type === 'networks');
    const late = idsOf(vacated.length > 0 ? joining.filter(isFarEnd) : []);
    const isFirst = (id: string): boolean => !late.includes(id);
    const wanted = vacated.filter(({ isFixed }) => !isFixed);
    await this.startGroup(ids.filter(isFirst), idsOf(joining).filter(isFirst), wanted);
    await this.startGroup(late, late, []);
  }

  /** Starts them together, and again if one of those that join a network took a just freed address. */
  private async startGroup(
    ids: string[],
    joining: string[],
    wanted: NetworkAddress[],
  ): Promise<void> {
    const { context } = this;
    for (let tries = 1; ; tries++) {
      const avoided = joining.length > 0 ? await this.reservedNow() : [];
      const isMisplaced = await startWithAddresses(context, { ids: joining, wanted, avoided }, () =>
        launchAll(context, ids),
      );
      if (!isMisplaced || tries === MOST_STARTS) return;
      await stopSidecars(context, ids);
      // A splitter exits with its last filter.
      await this.startSplitters();
    }
  }

  /** Another alias may have begun, and stopped its container, since the plan was made. */
  private async reservedNow(): Promise<NetworkAddress[]> {
    const { reserved } = this.change;
    if (reserved.length === 0) return [];
    const locked = networksOfAddresses(reserved);
    const saved = (await readSessions(this.context.engine)).flatMap(
      ({ addresses = [] }) => addresses,
    );
    return [...reserved, ...saved.filter(({ network }) => locked.includes(network))];
  }

  /** Stops where the session is no longer ours or the engine is lost. The sidecars then stay, as a record for `prune`. */
  async rollBack(): Promise<void> {
    for (const step of this.undo.reverse()) {
      try {
        await step();
      } catch (fault) {
        if (fault instanceof UnreachableError) throw fault;
        if (fault instanceof LockLostError) return;
        this.context.progress.note(`Could not undo a step: ${messageWithHint(fault)}`);
      }
    }
  }
}

/**
 * A far end with open connections keeps running until they end. It is renamed, so that it no longer
 * counts as part of the session.
 */
async function drainFarEnd(engine: Engine, { id, name }: Container): Promise<void> {
  await endRestarts(engine, id);
  const [isBusy] = await runScript(engine, id, LEAVE_SCRIPT);
  await (isBusy === 'busy'
    ? renameContainer(engine, id, name + LEAVING)
    : removeContainer(engine, id));
}

async function removeReplaced(context: Context, change: Change): Promise<void> {
  const { remove, displaced, disconnected } = change;
  const containers = remove.map(({ container }) => container);
  const running = containers.filter(
    (each) => isRunning(each) && ![...displaced, ...disconnected].includes(each.id),
  );
  await stopSidecars(
    context,
    running.map(({ id }) => id),
  );
  await settleAll(containers.map(({ id }) => removeContainer(context.engine, id)));
}

/** Runs the creation of the sidecars under whatever lock their names or redirected ports need. */
export type WithClaim = (make: () => Promise<string[]>) => Promise<string[]>;

/**
 * The new sidecars exist before anything is stopped and the old ones go last, so the engine always
 * holds a record of what must be put back.
 */
async function carryOut(context: Context, change: Change, claim: WithClaim): Promise<void> {
  const { session, volume } = change;
  const { engine, progress } = context;
  const transaction = new Transaction(context, change);
  // Peers wait for these resets, so they do not wait in turn for the new sidecars.
  const resetting = stopSidecars(withoutAbort(context), change.disconnected);
  const start = async (): Promise<void> => {
    progress.step(`Starting ${session.name}`);
    if (volume.needed && !volume.exists) await transaction.makeVolume();
    const ids = await claim(() => transaction.makeSidecars());
    await transaction.startSplitters();
    await transaction.switchTo(isPlaceholder(session) ? [] : ids, resetting);
  };
  try {
    await settleAll([start(), resetting]);
  } catch (error) {
    await transaction.rollBack();
    throw error;
  }
  try {
    await settleAll(
      change.outdate.map(({ container }) =>
        renameContainer(engine, container.id, container.name + OUTDATED),
      ),
    );
    await settleAll(change.leave.map(({ container }) => drainFarEnd(engine, container)));
    await giveBack(context, change.restartContainers.stopped, change.restartContainers);
  } finally {
    await removeReplaced(withoutAbort(context), change);
    if (volume.exists && !volume.needed) await removeVolume(engine, sessionVolume(session.id));
  }
}

/** Carries out a change, or leaves all as it was. */
export async function applyChange(given: Context, change: Change, claim: WithClaim): Promise<void> {
  const context = { ...given, image: imageOf(change.session) };
  await ensureImage(context);
  await carryOut(context, change, claim);
}

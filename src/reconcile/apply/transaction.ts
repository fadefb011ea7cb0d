import { randomBytes } from 'node:crypto';
import { MAX_STARTS, startWithAddresses } from '../../docker/addresses';
import { UnreachableError } from '../../docker/client';
import { inspectContainer, removeContainer } from '../../docker/containers';
import { withoutAbort, type Context } from '../../docker/context';
import { createContainer } from '../../docker/create';
import { createHelper, removeHelper } from '../../docker/helpers';
import { uploadArchive } from '../../docker/streams';
import { stopUserContainers } from '../../docker/user-containers';
import { createManagedVolume, removeVolume } from '../../docker/volumes';
import type { Definition } from '../../model/definition';
import { messageWithHint } from '../../model/errors';
import {
  hasNamespace,
  namespaceOwner,
  networksOfAddresses,
  type NetworkAddress,
} from '../../model/inventory';
import { containerIds, recordOf, type Session, type SessionRecord } from '../../model/session';
import type { Secrets } from '../../model/spec';
import { secretName, SHARED } from '../../relays/relay';
import { stopSidecars } from '../../resets/stop-sidecars';
import type { Issued } from '../../sidecar/certificates';
import { sessionVolume } from '../../sidecar/layout';
import { withAddressLocks } from '../../state/address-locks';
import { giveBack } from '../../state/give-back';
import { LockLostError } from '../../state/locks';
import { sidecarLabels } from '../../state/sidecars';
import { packFiles } from '../../tar/header';
import { settleAll } from '../../util/collections';
import { readSessions } from '../observe/listing';
import type { Create, Operation, Start } from '../plan/operations';
import { launchAll } from './launch';
import { leaveShared, startShared } from './shared';

const CERTIFICATE_DAYS = 825;

/** Runs the creation of sidecars while no other process can take their names or redirected ports. */
export type Exclusively = (create: () => Promise<void>) => Promise<void>;

async function issueCertificate(
  { home }: Context,
  session: Session,
  names: string[],
): Promise<Issued> {
  if (session.authority) {
    const { issueWithAuthority } = await import('../../state/authority');
    return issueWithAuthority(home, names, CERTIFICATE_DAYS);
  }
  const { issueServer } = await import('../../sidecar/certificates');
  return issueServer(names, CERTIFICATE_DAYS);
}

/** The files for a session's volume, by name. A shared volume has one file for each host name. */
function secretFiles(
  record: SessionRecord,
  secrets?: Secrets,
  issued?: Issued,
): [string, string][] {
  if (issued && record.hostName) {
    return [[`${record.hostName}.pem`, issued.certificate + issued.key]];
  }
  return Object.entries({
    ...secrets,
    ...(issued && { tls_cert: issued.certificate, tls_key: issued.key }),
  }).map(([file, text]) => [secretName(record, file), text]);
}

/** Runs one session's operations, and records how to undo each. */
export class Transaction {
  private readonly undo: (() => Promise<unknown>)[] = [];
  /** The ids of the new sidecars, by role. */
  private readonly created = new Map<string, string>();
  private resetting: Promise<void> = Promise.resolve();

  constructor(
    private readonly context: Context,
    private readonly session: Session,
    private readonly exclusively: Exclusively,
  ) {}

  /** Runs all operations. If one fails, those before it are undone. */
  async run(operations: Operation[]): Promise<void> {
    try {
      await this.runInOrder(operations).finally(() => Promise.allSettled([this.resetting]));
      await this.resetting;
    } catch (error) {
      await this.rollBack();
      throw error;
    }
  }

  private async runInOrder(operations: Operation[]): Promise<void> {
    for (const operation of operations) {
      await this.perform(operation);
      this.context.signal.throwIfAborted();
    }
  }

  private async perform(operation: Operation): Promise<void> {
    const { context, undo } = this;
    switch (operation.type) {
      case 'reset':
        this.resetting = stopSidecars(withoutAbort(context), containerIds(operation.sidecars));
        // `run` awaits the reset later, and throws if it has failed.
        return void this.resetting.catch(() => undefined);
      case 'create-volume':
        return this.createVolume();
      case 'create':
        return operation.isExclusive
          ? this.exclusively(() => this.create(operation))
          : this.create(operation);
      case 'start-splitters':
        return this.startSplitters(operation.splitters);
      case 'start-shared':
        return startShared(context, operation.shared);
      case 'stop':
        return this.stop(containerIds(operation.sidecars), operation.addresses);
      case 'stop-containers':
        undo.push(() => giveBack(context, operation.names, { addresses: operation.addresses }));
        return stopUserContainers(context, operation.names, 'the alias stops');
      case 'lock-addresses':
        return withAddressLocks(context, operation.addresses, () =>
          this.runInOrder(operation.operations),
        );
      case 'start':
        return this.start(operation);
    }
  }

  private async createVolume(): Promise<void> {
    const { id } = this.session;
    const name = sessionVolume(id);
    this.undo.push(() => removeVolume(this.context.engine, name));
    await createManagedVolume(this.context.engine, name, { type: 'session', id });
  }

  /** Creates the sidecars. Keys go through the engine's API into the session's volume, and nowhere else. */
  private async create({ sidecars, secrets, certificateNames }: Create): Promise<void> {
    const { session, created } = this;
    const { engine, unattended } = this.context;
    const issued =
      certificateNames && (await issueCertificate(this.context, session, certificateNames));
    this.undo.push(() => leaveShared(this.context, session));
    const record = recordOf({
      ...session,
      certificate: issued?.fingerprint ?? session.certificate,
    });
    const shared = {
      session: record,
      origin: session.origin,
      byController: unattended === 'controller',
    };
    await settleAll(
      sidecars.map(async (sidecar) => {
        const { role, definition } = sidecar;
        const name = `portside-${session.name}-${role}-${randomBytes(3).toString('hex')}`;
        const labels = sidecarLabels(name, { ...sidecar, ...shared });
        this.undo.push(() => removeContainer(engine, name));
        const id = await createContainer(engine, definition, { name, labels, lifetime: 'session' });
        created.set(role, id);
      }),
    );
    const files = secretFiles(record, secrets, issued);
    const mounting = sidecars.find(({ definition }) => definition.mounts?.length);
    const id = mounting && created.get(mounting.role);
    if (id && files.length > 0) {
      await uploadArchive(engine, id, SHARED, packFiles(Object.fromEntries(files), 0o600));
    }
  }

  private async startSplitters(splitters: Definition[]): Promise<void> {
    const { context } = this;
    const start = async (definition: Definition): Promise<void> => {
      const id = await createHelper(context.engine, definition, 'detached', 'splitter');
      await launchAll(withoutAbort(context), [id]).catch(async (error: unknown) => {
        await removeHelper(context.engine, id);
        throw error;
      });
    };
    await settleAll(splitters.map(start));
  }

  /** Leaves out the sidecars that shared the network of a container which has stopped since. They cannot start. */
  private async withNamespace(ids: string[]): Promise<string[]> {
    const { engine } = this.context;
    const check = async (id: string): Promise<string[]> => {
      const sidecar = await inspectContainer(engine, id);
      const ownerId = sidecar && namespaceOwner(sidecar);
      if (!ownerId) return [id];
      const owner = await inspectContainer(engine, ownerId);
      return owner && hasNamespace(owner) ? [id] : [];
    };
    return (await settleAll(ids.map(check))).flat();
  }

  private async stop(ids: string[], addresses: NetworkAddress[]): Promise<void> {
    // These sidecars may share connections with those that are being reset.
    await this.resetting;
    const cleanUp = withoutAbort(this.context);
    const startAgain = async (): Promise<void> => launchAll(cleanUp, await this.withNamespace(ids));
    this.undo.push(() => withAddressLocks(cleanUp, addresses, startAgain));
    await stopSidecars(this.context, ids);
  }

  /** Starts the sidecars, and starts them again if one took a reserved address that was freed at that moment. */
  private async start({ roles, joining, wanted, reserved, splitters }: Start): Promise<void> {
    const { context } = this;
    const idsOf = (some: string[]): string[] =>
      some.flatMap((role) => this.created.get(role) ?? []);
    const ids = idsOf(roles);
    this.undo.push(() => stopSidecars(withoutAbort(context), ids));
    for (let tries = 1; ; tries++) {
      const avoided = joining.length > 0 ? await this.reservedNow(reserved) : [];
      const placement = { ids: idsOf(joining), wanted, avoided };
      const isMisplaced = await startWithAddresses(context, placement, () =>
        launchAll(context, ids),
      );
      if (!isMisplaced || tries === MAX_STARTS) return;
      await stopSidecars(context, ids);
      await this.startSplitters(splitters);
    }
  }

  /** Returns the addresses to avoid now. Another alias may have stopped its container since the plan was made. */
  private async reservedNow(reserved: NetworkAddress[]): Promise<NetworkAddress[]> {
    if (reserved.length === 0) return [];
    const locked = networksOfAddresses(reserved);
    const saved = (await readSessions(this.context.engine)).flatMap(
      ({ addresses = [] }) => addresses,
    );
    return [...reserved, ...saved.filter(({ network }) => locked.includes(network))];
  }

  /**
   * Undoes the operations in reverse. If the lock or the engine is lost, the rest stay done, and the sidecars
   * are a record for `prune`.
   */
  private async rollBack(): Promise<void> {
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

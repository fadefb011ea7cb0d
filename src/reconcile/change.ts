import { randomBytes } from 'node:crypto';
import { uploadArchive } from '../docker/archives';
import { removeContainer, stopContainer } from '../docker/containers';
import { createContainer } from '../docker/create';
import { putBack, takeDown } from '../docker/take-down';
import { createVolume, removeVolume } from '../docker/volumes';
import { isWildcard } from '../model/addresses';
import { settleAll, unique } from '../model/collections';
import { explain } from '../model/errors';
import { isActive } from '../model/inventory';
import { managedLabels } from '../model/labels';
import { PLACEHOLDER, recordOf, type NewSidecar, type Session } from '../model/session';
import { imageOf, TLS_FILES, type Origin, type Secrets } from '../model/spec';
import { packFiles } from '../model/tar-header';
import { secretName, SHARED } from '../relays/relay';
import type { Issued } from '../sidecar/certificates';
import { sessionVolume } from '../sidecar/layout';
import { sidecarLabels } from '../state/sidecars';
import { despiteAbort, readyImage, type Context } from './context';
import { launch } from './launch';
import type { Change, Step } from './steps';

type Undo = () => Promise<unknown>;

interface Created extends NewSidecar {
  id: string;
}

/** A self-signed certificate is made once, and the session keeps it. */
async function certify({
  spec,
  certificate,
  routes,
  attachments,
}: Session): Promise<Issued | undefined> {
  if (!spec.tls || spec.tls_cert || certificate || routes.length === 0) return undefined;
  const { issueServer } = await import('../sidecar/certificates');
  const addresses = routes.map(({ address }) => address).filter((address) => !isWildcard(address));
  const names = attachments.flatMap(({ aliases }) => aliases);
  return issueServer(unique(['localhost', '127.0.0.1', '::1', ...addresses, ...names]), 825);
}

async function createSidecar(
  context: Context,
  sidecar: NewSidecar,
  origin: Origin,
  undo: Undo[],
): Promise<Created> {
  const { engine, unattended } = context;
  const name = `portside-${sidecar.session.name}-${sidecar.role}-${randomBytes(3).toString('hex')}`;
  const labels = sidecarLabels(name, {
    ...sidecar,
    origin,
    byController: unattended === 'controller',
  });
  undo.push(() => removeContainer(engine, name));
  return {
    ...sidecar,
    id: await createContainer(engine, sidecar.definition, { name, labels, lifetime: 'session' }),
  };
}

/** Keys go through the engine's API into the session's volume, and nowhere else. */
async function uploadSecrets(
  { engine }: Context,
  secrets: Secrets,
  created: Created[],
): Promise<void> {
  const holder = created.find(({ definition }) => definition.mounts?.length);
  const files = TLS_FILES.flatMap((file): [string, string][] =>
    holder && secrets[file] ? [[secretName(holder.session, file), secrets[file]]] : [],
  );
  if (holder && files.length > 0)
    await uploadArchive(engine, holder.id, SHARED, packFiles(Object.fromEntries(files), 0o600));
}

async function switchOver(
  context: Context,
  change: Change,
  created: Created[],
  undo: Undo[],
): Promise<void> {
  const { engine, signal } = context;
  const displaced = change.remove
    .filter((old) => isActive(old.container) && !change.stranded.includes(old))
    .map(({ container }) => container.id);
  const starting = created.filter(({ role }) => role !== PLACEHOLDER);

  signal.throwIfAborted();
  undo.push(() => settleAll(displaced.map((id) => launch(despiteAbort(context), id))));
  await settleAll(displaced.map((id) => stopContainer(engine, id, 0)));
  undo.push(() => putBack(context, change.takeDown));
  await takeDown(context, change.takeDown, 'the alias stops');

  signal.throwIfAborted();
  undo.push(() => settleAll(starting.map(({ id }) => stopContainer(engine, id, 0))));
  await settleAll(starting.map(({ id }) => launch(context, id)));
  signal.throwIfAborted();
}

/**
 * Carries out a change, or leaves all as it was. The new sidecars exist before anything is stopped
 * and the old ones go last, so the engine always holds a record of what must be put back.
 * `claiming` wraps the making of the sidecars, which is what claims a name or a redirected port.
 */
export async function applyChange(
  context: Context,
  { declaration, current }: Step,
  session: Session,
  change: Change,
  claiming: (create: () => Promise<Created[]>) => Promise<Created[]>,
): Promise<void> {
  const { engine, progress } = context;
  const { volume } = change;
  const name = sessionVolume(session.id);
  const undo: Undo[] = [];
  try {
    await readyImage({ ...context, image: imageOf(session) });
    progress.step(`Starting ${session.name}`);
    if (volume.needed && !volume.exists) {
      undo.push(() => removeVolume(engine, name));
      await createVolume(engine, {
        name,
        labels: managedLabels(name, { type: 'session', id: session.id }),
      });
    }
    const made = await certify(session);
    const record = recordOf({ ...session, certificate: made?.fingerprint ?? session.certificate });
    const created = await claiming(() =>
      settleAll(
        change.create.map((each) =>
          createSidecar(context, { ...each, session: record }, session.origin, undo),
        ),
      ),
    );
    const selfSigned = made && { tls_cert: made.certificate, tls_key: made.key };
    await uploadSecrets(context, { ...declaration.secrets, ...selfSigned }, created);
    await switchOver(context, change, created, undo);
  } catch (error) {
    for (const step of undo.reverse())
      await step().catch((failure: unknown) =>
        progress.note(`Could not undo a step: ${explain(failure)}`),
      );
    throw error;
  }
  try {
    await putBack(context, change.putBack, { attachments: current?.attachments });
  } finally {
    await settleAll(change.remove.map(({ container }) => removeContainer(engine, container.id)));
    if (volume.exists && !volume.needed) await removeVolume(engine, name);
  }
}

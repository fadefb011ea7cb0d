import { readFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { version } from '../../package.json';
import type { Engine } from '../docker/client';
import { inspectContainer, removeContainer, stopContainer } from '../docker/containers';
import { withoutAbort, type Context } from '../docker/context';
import { createContainer } from '../docker/create';
import { buildImageFromHost } from '../docker/host-image';
import { buildImage, inspectImage, removeImage } from '../docker/images';
import { readPlatform } from '../docker/platform';
import { startAndListen } from '../docker/start';
import { DEFAULT_IMAGE, type Definition, type Recipe } from '../model/definition';
import { tryOrUndefined, InvalidError, PortsideError } from '../model/errors';
import { isRunning, type Container, type ContainerDetails } from '../model/inventory';
import { managedField, managedLabels } from '../model/labels';
import { fingerprint } from '../model/spec';
import { loadFile } from '../spec/file';
import type { Invocation } from '../spec/text-file';
import { releaseClaimsOf } from '../state/claims';
import { lockId, withLock } from '../state/locks';
import { digest } from '../util/collections';
import { WATCHING } from './logging';
import { checkOptions, type ControllerOptions } from './options';

// The controller as a container that comes back with the engine.

const NAME = 'portside-controller';
const PROGRAM = '/opt/portside/portside.cjs';
const SOCKET = '/var/run/docker.sock';
const MONITOR_PORT = 9090;

/** Returns the recipe of the controller's image, which holds this build of Portside and is tagged with its digest. */
function controllerRecipe(): Recipe {
  const names = ['portside.cjs', 'main.cjs', 'THIRD-PARTY-LICENSES.txt'];
  const files = Object.fromEntries(
    names.map((name) => [`opt/portside/${name}`, readFileSync(join(__dirname, name), 'utf8')]),
  );
  return {
    what: 'controller',
    tag: `${NAME}:${version}-${digest(files).slice(0, 8)}`,
    files,
    base: 'node:22-alpine',
    packages: {},
    required: [],
    ofBase: { node: process.execPath },
    entrypoint: ['node', PROGRAM],
    offline: 'portside controller --detach --from-host',
  };
}

/** The socket's path as the engine's own host has it. */
async function socketPath(engine: Engine): Promise<string> {
  const { isInVm } = await readPlatform(engine);
  const [, path] = /^(?:unix:\/\/|ssh:\/\/[^/]*)(\/.+)/.exec(engine.endpoint.url) ?? [];
  return path && !isInVm ? path : SOCKET;
}

function argumentsFor(flags: ControllerOptions, file?: string, image?: string): string[] {
  const values = {
    file,
    image,
    resync: flags.resync,
    'log-level': flags.logLevel,
    listen: flags.listen && `0.0.0.0:${MONITOR_PORT}`,
    'label-kinds': flags.labelKinds,
    'label-to': flags.labelTo,
    'label-bind': flags.labelBind,
  };
  const given = Object.entries(values).flatMap(([flag, value]) =>
    [value ?? []].flat().map((item) => `--${flag}=${item}`),
  );
  return ['controller', '--no-keeper', ...given];
}

/** Returns the file's full path. Throws if the controller's container could not read the file as this process does. */
function fileToFollow({ engine }: Context, path: string, invocation: Invocation): string {
  if (path === '-' || engine.remoteHost) {
    const fault =
      path === '-' ? 'standard input' : `${path}, since the engine is on another machine`;
    throw new InvalidError(
      `a detached controller cannot read ${fault}`,
      'Run `portside up` for it, and detach the controller from another folder.',
    );
  }
  const sessions = (env: NodeJS.ProcessEnv): string =>
    digest(loadFile(path, { ...invocation, env }).declarations.map(fingerprint));
  const ours = sessions(invocation.env);
  if (tryOrUndefined(() => sessions({})) === ours) return resolve(invocation.cwd, path);
  throw new InvalidError(
    `${path} uses variables of this shell, which a detached controller does not get`,
    'Put them in .env beside it.',
  );
}

function fileOf({ command }: ContainerDetails): string | undefined {
  return command.find((word) => word.startsWith('--file='))?.slice('--file='.length);
}

function isOwn(container: Container): boolean {
  return managedField(container, 'type') === 'controller';
}

async function untilWatching(context: Context, id: string): Promise<void> {
  let last = 'it gave no reason';
  for await (const line of startAndListen(context, id)) {
    if (line.includes(WATCHING)) return;
    last = line;
    if (/"level":"error"|does not answer/.test(line)) break;
  }
  throw new PortsideError(
    `the controller did not start: ${last}`,
    'Run `portside controller` to see its log.',
    'START_FAILED',
  );
}

/** Replaces the controller's container. If the new one does not come up, the old one is created again. */
async function replace(
  context: Context,
  definition: Definition,
  old?: ContainerDetails,
): Promise<void> {
  const { engine } = context;
  const labels = managedLabels(NAME, {
    type: 'controller',
    definition: JSON.stringify(definition),
  });
  if (old) await removeGently(engine, old);
  const id = await createContainer(engine, definition, { name: NAME, labels, lifetime: 'session' });
  await untilWatching(context, id).catch(async (error: unknown) => {
    await removeContainer(engine, id);
    const before = old && managedField(old, 'definition');
    if (before) await replace(withoutAbort(context), JSON.parse(before) as Definition);
    throw error;
  });
}

/** Stops and removes the controller's container, after giving it time to finish its work. */
async function removeGently(engine: Engine, container: Container): Promise<void> {
  await stopContainer(engine, container.id, 30);
  await removeContainer(engine, container.id);
  await releaseClaimsOf(engine, container);
}

/** Starts or replaces the controller's container. Returns false if an identical one runs already. */
export async function startControllerContainer(
  context: Context,
  flags: ControllerOptions,
  invocation: Invocation,
  fromHost?: boolean,
): Promise<boolean> {
  const { engine, progress, image } = context;
  const { path, monitor } = checkOptions(flags, invocation);
  const file = path === undefined ? undefined : fileToFollow(context, path, invocation);
  const recipe = controllerRecipe();
  const socket = await socketPath(engine);
  const folder = file ? [{ source: dirname(file), path: dirname(file), readOnly: true }] : [];
  const definition: Definition = {
    image: recipe.tag,
    place: { type: 'bridge' },
    script: `exec node ${PROGRAM} "$@"`,
    args: argumentsFor(flags, file, image),
    ...(context.relay && { environment: { PORTSIDE_RELAY: context.relay } }),
    binds: [{ source: socket, path: SOCKET }, ...folder],
    // The user's files may be readable by their owner only, and root needs this capability to read
    // them.
    capabilities: file ? ['DAC_OVERRIDE'] : [],
    published: monitor && [{ ...monitor, containerPort: MONITOR_PORT }],
  };
  return withLock(context, lockId(NAME), async () => {
    const old = await inspectContainer(engine, NAME);
    if (old && !isOwn(old)) {
      throw new PortsideError(
        `the container ${NAME} is not one that \`--detach\` made`,
        'Remove or rename it.',
        'CONFLICT',
      );
    }
    if (old && isRunning(old) && managedField(old, 'definition') === JSON.stringify(definition)) {
      return false;
    }
    if (!(await inspectImage(engine, recipe.tag))) {
      await (fromHost ? buildImageFromHost : buildImage)(context, recipe);
    }
    if (fromHost && !image && !(await inspectImage(engine, DEFAULT_IMAGE))) {
      await buildImageFromHost(context);
    }
    await replace(context, definition, old);
    if (old) await removeImage(engine, old.imageId);
    progress.note(
      `The container ${NAME} mounts the engine's socket ${socket}, which amounts to root on its host.`,
    );
    if (file) progress.note(`It follows ${file}, and can read that folder.`);
    const before = old && fileOf(old);
    if (before && before !== file) {
      progress.note(
        `It no longer follows ${before}, since a controller follows one file. That file's sessions keep running, and \`portside up\` in its folder applies its changes.`,
      );
    }
    return true;
  });
}

export function removeControllerContainer(context: Context): Promise<boolean> {
  return withLock(context, lockId(NAME), async () => {
    const found = await inspectContainer(context.engine, NAME);
    if (!found || !isOwn(found)) return false;
    await removeGently(context.engine, found);
    return true;
  });
}

import { Readable } from 'node:stream';
import { DEFAULT_IMAGE } from '../model/definition';
import { messageOf, PortsideError } from '../model/errors';
import type { Labels } from '../model/inventory';
import { packFiles } from '../model/tar-header';
import { IMAGE_RECIPE, SCRIPT_FOLDER } from '../sidecar/image';
import { remembered, unless, UnreachableError, type Engine } from './client';
import type { Context } from './context';
import { credentialsFor } from './credentials';
import { asReadable, splitLines } from './streams';

interface Report {
  stream?: string;
  status?: string;
  progressDetail?: { current?: number };
  errorDetail?: { message?: string };
  error?: string;
}

const OFFLINE =
  'Without a registry, `portside image build --from-host` makes the image from this machine.';

async function follow(
  { progress, signal }: Context,
  what: string,
  start: Promise<unknown>,
  hint?: string,
): Promise<void> {
  try {
    for await (const line of splitLines(asReadable(await start))) {
      const report = JSON.parse(line.trim() || '{}') as Report;
      const failure = report.errorDetail?.message ?? report.error;
      if (failure) throw new Error(failure);
      const text = (report.stream ?? report.status)?.trim().split('\n').at(-1);
      if (text && !report.progressDetail?.current) progress.detail(text);
    }
  } catch (error) {
    signal.throwIfAborted();
    if (error instanceof UnreachableError) throw error;
    throw new PortsideError(`cannot ${what}: ${messageOf(error)}`, hint, 'IMAGE_UNAVAILABLE');
  }
}

async function pullImage(context: Context, image: string, hint: string): Promise<void> {
  const { docker, endpoint } = context.engine;
  const authconfig = credentialsFor(image, endpoint.configFolder);
  await follow(
    context,
    `pull ${image}`,
    docker.pull(image, { authconfig, abortSignal: context.signal }),
    hint,
  );
}

/** Undefined when the engine does not have the image. */
export async function imageLabels({ docker }: Engine, image: string): Promise<Labels | undefined> {
  const info = await unless([404], docker.getImage(image).inspect());
  return info && ((info as { Config?: { Labels?: Labels | null } }).Config?.Labels ?? {});
}

export async function buildImage(context: Context): Promise<void> {
  const { engine, progress, signal } = context;
  progress.note(`Building the sidecar image ${DEFAULT_IMAGE}.`);
  const { base, programs, scripts, entrypoint } = IMAGE_RECIPE;
  if (!(await imageLabels(engine, base))) await pullImage(context, base, OFFLINE);
  const lines = [
    `FROM ${base}`,
    `RUN apk add --no-cache ${Object.values(programs).join(' ')} ca-certificates`,
    `COPY *.sh /${SCRIPT_FOLDER}/`,
    entrypoint,
  ];
  const files = Readable.from([packFiles({ ...scripts, Dockerfile: lines.join('\n') }, 0o644)]);
  const build = engine.docker.buildImage(files, {
    t: DEFAULT_IMAGE,
    forcerm: true,
    abortSignal: signal,
  });
  await follow(context, 'build the sidecar image', build, OFFLINE);
}

export async function importImage(context: Context, root: Buffer, change: string): Promise<void> {
  // Podman ignores a tag that is given apart.
  const start = context.engine.docker.importImage(Readable.from([root]), {
    repo: DEFAULT_IMAGE,
    changes: change,
  });
  await follow(context, 'import the sidecar image', start);
}

/** The context's image, built or pulled if it is missing. Callers share one attempt. */
export async function readyImage(context: Context): Promise<string> {
  const { engine, progress, image = DEFAULT_IMAGE } = context;
  await remembered(engine, `fetching ${image}`, async () => {
    if (await imageLabels(engine, image)) return;
    if (image === DEFAULT_IMAGE) return buildImage(context);
    progress.note(`Pulling ${image}.`);
    return pullImage(context, image, `Check the name, and \`docker login\`. ${OFFLINE}`);
  });
  // It may be removed again.
  engine.memory.delete(`fetching ${image}`);
  return image;
}

/** A rehearsal fetches no image, so without one it cannot look from a container. */
export async function canProbe({ engine, image, isRehearsal }: Context): Promise<boolean> {
  return !isRehearsal || (await imageLabels(engine, image ?? DEFAULT_IMAGE)) !== undefined;
}

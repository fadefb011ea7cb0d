import { Readable } from 'node:stream';
import { DEFAULT_IMAGE, SCRIPT_FOLDER, type ImageRecipe } from '../model/definition';
import { messageOf, PortsideError } from '../model/errors';
import { packFiles } from '../model/tar-header';
import { unless, UnreachableError, type Engine, type Reporting } from './client';
import { credentialsFor } from './credentials';
import { asReadable, splitLines } from './streams';

export interface ImageTask extends Reporting {
  signal?: AbortSignal;
}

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
  { progress, signal }: ImageTask,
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
    signal?.throwIfAborted();
    if (error instanceof UnreachableError) throw error;
    throw new PortsideError(`cannot ${what}: ${messageOf(error)}`, hint, 'IMAGE_UNAVAILABLE');
  }
}

async function pullImage(task: ImageTask, image: string, hint: string): Promise<void> {
  const { docker, endpoint } = task.engine;
  const authconfig = credentialsFor(image, endpoint.configFolder);
  await follow(
    task,
    `pull ${image}`,
    docker.pull(image, { authconfig, abortSignal: task.signal }),
    hint,
  );
}

/** Undefined when the engine does not have the image. */
export async function imageLabels(
  { docker }: Engine,
  image: string,
): Promise<Record<string, string> | undefined> {
  const info = await unless([404], docker.getImage(image).inspect());
  return (
    info && ((info as { Config?: { Labels?: Record<string, string> | null } }).Config?.Labels ?? {})
  );
}

export async function buildImage(task: ImageTask, recipe: ImageRecipe): Promise<void> {
  const { engine, progress, signal } = task;
  progress.note(`Building the sidecar image ${DEFAULT_IMAGE}.`);
  const { base, programs, scripts, entrypoint } = recipe;
  if (!(await imageLabels(engine, base))) await pullImage(task, base, OFFLINE);
  const lines = [
    `FROM ${base}`,
    `RUN apk add --no-cache ${Object.values(programs).join(' ')} ca-certificates`,
    `COPY *.sh /${SCRIPT_FOLDER}/`,
    entrypoint,
  ];
  const context = Readable.from([packFiles({ ...scripts, Dockerfile: lines.join('\n') }, 0o644)]);
  const build = engine.docker.buildImage(context, {
    t: DEFAULT_IMAGE,
    forcerm: true,
    abortSignal: signal,
  });
  await follow(task, 'build the sidecar image', build, OFFLINE);
}

export async function importImage(task: ImageTask, root: Buffer, change: string): Promise<void> {
  // Podman ignores a tag that is given apart.
  const start = task.engine.docker.importImage(Readable.from([root]), {
    repo: DEFAULT_IMAGE,
    changes: change,
  });
  await follow(task, 'import the sidecar image', start);
}

const underWay = new WeakMap<Engine, Map<string, Promise<void>>>();

/** Builds the default image, or pulls another, if it is missing. Callers share one attempt. */
export function ensureImage(task: ImageTask, image: string, recipe: ImageRecipe): Promise<void> {
  const attempts = underWay.get(task.engine) ?? new Map<string, Promise<void>>();
  underWay.set(task.engine, attempts);
  const fetch = async (): Promise<void> => {
    if (await imageLabels(task.engine, image)) return;
    if (image === DEFAULT_IMAGE) return buildImage(task, recipe);
    task.progress.note(`Pulling ${image}.`);
    return pullImage(task, image, `Check the name, and \`docker login\`. ${OFFLINE}`);
  };
  const attempt = attempts.get(image) ?? fetch().finally(() => attempts.delete(image));
  attempts.set(image, attempt);
  return attempt;
}

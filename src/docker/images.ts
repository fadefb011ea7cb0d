import { Readable } from 'node:stream';
import { stripVTControlCharacters } from 'node:util';
import { DEFAULT_IMAGE, type Recipe } from '../model/definition';
import { messageOf, PortsideError } from '../model/errors';
import type { Labels } from '../model/inventory';
import { parsePortKey, type Port } from '../model/ports';
import { SIDECAR_RECIPE } from '../sidecar/image';
import { packFiles } from '../tar/header';
import { cached, ignoreStatus, UnreachableError, type Engine } from './client';
import type { Context } from './context';
import { credentialsFor } from './credentials';
import { hideProxies, proxyArguments } from './proxies';
import { asReadable, splitLines } from './streams';

interface Report {
  stream?: string;
  status?: string;
  progressDetail?: { current?: number };
  errorDetail?: { message?: string };
  error?: string;
}

/** Matches the builder's own lines about its steps, as opposed to what the steps print. */
const BUILDER_LINE = /^(?:Step \d|-+>|Removing intermediate)/i;
const MAX_LINES_SHOWN = 20;

function offlineHint({ offline, tag }: Recipe): string {
  return process.platform === 'linux'
    ? `Without a registry, \`${offline}\` makes the image from this machine.`
    : `Without a registry, bring ${tag} from another machine with \`docker save\` and \`docker load\`.`;
}

/**
 * Returns the last lines that a build's steps printed. They hold the reason for a failure, which
 * the engine's own error leaves out.
 */
function lastLinesOf(output: string): string[] {
  const lines = output.split('\n').map((line) => line.trim());
  return lines
    .filter((line) => line && !BUILDER_LINE.test(line))
    .slice(-MAX_LINES_SHOWN)
    .map((line) => `  ${line}`);
}

/**
 * Shows the progress of a pull, build or import, and throws if it fails. `censor` removes what must
 * not be shown.
 */
async function follow(
  { progress, signal }: Context,
  what: string,
  start: Promise<unknown>,
  hint?: string,
  censor: (text: string) => string = String,
): Promise<void> {
  const shown = (text: string): string => censor(stripVTControlCharacters(text));
  let output = '';
  try {
    for await (const line of splitLines(asReadable(await start))) {
      const report = JSON.parse(line.trim() || '{}') as Report;
      const failure = report.errorDetail?.message ?? report.error;
      if (failure) throw new Error(failure);
      output += report.stream ?? '';
      // A line may come in pieces, and only a whole one can be censored.
      const wholeLine = report.stream?.includes('\n') ? output.split('\n').at(-2) : undefined;
      const text = shown(wholeLine ?? report.status ?? '').trim();
      if (text && !report.progressDetail?.current) progress.detail(text);
    }
  } catch (error) {
    signal.throwIfAborted();
    if (error instanceof UnreachableError) throw error;
    const lines = [`cannot ${what}: ${shown(messageOf(error))}`, ...lastLinesOf(shown(output))];
    throw new PortsideError(lines.join('\n'), hint, 'IMAGE_UNAVAILABLE');
  }
}

async function pullImage(context: Context, image: string, hint: string): Promise<void> {
  const { docker, endpoint } = context.engine;
  // A credential helper may prompt the user, so a loop that only repairs pulls without a login.
  const authconfig =
    context.unattended === 'repairer' ? undefined : credentialsFor(image, endpoint.configFolder);
  await follow(
    context,
    `pull ${image}`,
    docker.pull(image, { authconfig, abortSignal: context.signal }),
    hint,
  );
}

export interface Image {
  labels: Labels;
  environment: string[];
  declaredPorts: Port[];
}

interface Inspected {
  Config?: { Labels?: Labels | null; Env?: string[] | null; ExposedPorts?: object | null };
}

/** Undefined when the engine does not have the image. */
export async function inspectImage({ docker }: Engine, image: string): Promise<Image | undefined> {
  const info: Inspected | undefined = await ignoreStatus([404], docker.getImage(image).inspect());
  return (
    info && {
      labels: info.Config?.Labels ?? {},
      environment: info.Config?.Env ?? [],
      declaredPorts: Object.keys(info.Config?.ExposedPorts ?? {}).flatMap(parsePortKey),
    }
  );
}

export async function buildImage(context: Context, recipe: Recipe = SIDECAR_RECIPE): Promise<void> {
  const { engine, progress, signal } = context;
  const { what, tag, base, packages, files, entrypoint } = recipe;
  progress.note(`Building the ${what} image ${tag}.`);
  if (!(await inspectImage(engine, base))) await pullImage(context, base, offlineHint(recipe));
  const added = Object.values(packages).join(' ');
  const lines = [
    `FROM ${base}`,
    ...(added ? [`RUN apk add --no-cache ${added} ca-certificates`] : []),
    ...Object.keys(files).map((path) => `COPY ${path} /${path}`),
    `ENTRYPOINT ${JSON.stringify(entrypoint)}`,
  ];
  const packed = Readable.from([packFiles({ ...files, Dockerfile: lines.join('\n') }, 0o644)]);
  const buildargs = proxyArguments(engine.endpoint);
  // A cached step would keep the packages that an outdated image has.
  const options = { t: tag, forcerm: true, nocache: true, buildargs, abortSignal: signal };
  const proxyHint = added
    ? "The build uses the `proxies` of Docker's config.json, if it has any. "
    : '';
  await follow(
    context,
    `build the ${what} image`,
    engine.docker.buildImage(packed, options),
    proxyHint + offlineHint(recipe),
    (text) => hideProxies(text, buildargs),
  );
}

export async function importImage(context: Context, root: Buffer[], recipe: Recipe): Promise<void> {
  // Podman ignores a separate `tag` parameter, so the tag goes into `repo`.
  const start = context.engine.docker.importImage(Readable.from(root), {
    repo: recipe.tag,
    changes: `ENTRYPOINT ${JSON.stringify(recipe.entrypoint)}`,
  });
  await follow(context, `import the ${recipe.what} image`, start);
}

/** Removes an image, unless a container uses it. */
export async function removeImage({ docker }: Engine, image: string): Promise<void> {
  await ignoreStatus([404, 409], docker.getImage(image).remove());
}

/**
 * Returns the name of the context's image, after building or pulling it if it is missing.
 * Concurrent callers share one attempt.
 */
export async function ensureImage(context: Context): Promise<string> {
  const { engine, progress, image = DEFAULT_IMAGE } = context;
  await cached(engine, `fetching ${image}`, async () => {
    if (await inspectImage(engine, image)) return;
    if (image === DEFAULT_IMAGE) return buildImage(context);
    progress.note(`Pulling ${image}.`);
    return pullImage(
      context,
      image,
      `Check the name, and \`docker login\`. ${offlineHint(SIDECAR_RECIPE)}`,
    );
  });
  // The user may remove the image later, so the answer is not kept.
  engine.cache.delete(`fetching ${image}`);
  return image;
}

/**
 * Whether a helper container can be run. A dry run fetches no image, so it needs one to be there.
 */
export async function canProbe({ engine, image, isDryRun }: Context): Promise<boolean> {
  return !isDryRun || (await inspectImage(engine, image ?? DEFAULT_IMAGE)) !== undefined;
}

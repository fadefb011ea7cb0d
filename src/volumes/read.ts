import { removeContainer } from '../docker/containers';
import type { Context } from '../docker/context';
import { createHelper } from '../docker/helpers';
import { ensureImage } from '../docker/images';
import { readPlatform } from '../docker/platform';
import { downloadArchive } from '../docker/streams';
import { baseDefinition } from '../model/definition';
import type { Platform } from '../model/inventory';
import type { TarHeader } from '../tar/header';
import { TarReader } from '../tar/reader';
import { namesOf } from '../util/collections';
import { formatList } from '../util/text';
import {
  interruptedSwapError,
  dropParts,
  isInStage,
  partsOf,
  renamed,
  STAGE,
  type VolumeEntry,
  type VolumeInfo,
} from './entries';
import type { Location } from './location';
import { beginTransfer, usersOf, whileStopped } from './users';
import type { Transfer } from './write';

/**
 * Converts an entry's owner to the container's ids. Under userns-remap the engine packs the host's ids,
 * though it unpacks a container's.
 */
function asInContainer(header: TarHeader, { rootIds }: Platform): TarHeader {
  const inside = { ...header, extra: { ...header.extra } };
  for (const key of ['uid', 'gid'] as const) {
    // A large id is in a pax record, which overrides the field.
    const id = Number(header.extra[key] ?? header[key]);
    if (rootIds[key] === 0 || id < rootIds[key]) continue;
    inside[key] = id - rootIds[key];
    if (key in header.extra) inside.extra[key] = String(inside[key]);
  }
  return inside;
}

async function* download(
  { engine }: Context,
  id: string,
  volumes: VolumeInfo[],
  signal: AbortSignal,
): AsyncGenerator<VolumeEntry> {
  const platform = await readPlatform(engine);
  for (let volume = 0; volume < volumes.length; volume++) {
    const reader = new TarReader(downloadArchive(engine, id, `/volumes/${volume}`, signal));
    let drop: ((name: string) => string) | undefined;
    const rename = (name: string): string => {
      // The root comes first. Docker names it after the folder, and Podman names it /.
      const relative = name.startsWith('/') ? `.${name}` : name;
      return (drop ??= dropParts(partsOf(relative).length))(relative);
    };
    for (let entry; (entry = await reader.next());) {
      const header = asInContainer(renamed(entry.header, rename), platform);
      if (header.name === `${STAGE}/old`) throw interruptedSwapError(volumes[volume]);
      if (!isInStage(header.name)) yield { volume, header, body: entry.body };
    }
  }
}

/** Gives `use` the entries of some volumes. The container that mounts them is never started. */
export async function readVolumes<T>(
  context: Transfer,
  { volumes }: Location,
  use: (entries: AsyncIterable<VolumeEntry>) => Promise<T>,
): Promise<T> {
  const image = await ensureImage(context);
  const mounts = volumes.map(({ name }, index) => ({
    volume: name,
    path: `/volumes/${index}`,
    readOnly: true,
  }));
  const id = await beginTransfer(context, volumes, 'read', () =>
    createHelper(context.engine, { ...baseDefinition(image), mounts }),
  );
  try {
    const writers = await usersOf(context, volumes, true);
    if (writers.length > 0 && !context.stop) {
      const names = formatList(namesOf(writers));
      context.progress.note(
        `Warning: ${names} may write during the copy, which can leave it inconsistent. --stop avoids that.`,
      );
    }
    return await whileStopped(context, context.stop ? writers : [], async () => {
      // The engine keeps the container locked while a download is open.
      const done = new AbortController();
      try {
        return await use(
          download(context, id, volumes, AbortSignal.any([context.signal, done.signal])),
        );
      } finally {
        done.abort();
      }
    });
  } finally {
    await removeContainer(context.engine, id);
  }
}

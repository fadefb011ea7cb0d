import { downloadArchive } from '../docker/archives';
import { removeContainer } from '../docker/containers';
import { createHelper } from '../docker/helpers';
import { idle } from '../model/definition';
import { some } from '../model/text';
import {
  cutSwap,
  dropParts,
  isInStage,
  partsOf,
  renamed,
  STAGE,
  type VolumeEntry,
  type VolumeInfo,
} from './entries';
import type { Location, Side } from './location';
import { TarReader } from './tar-reader';
import { takeTurn } from './turns';
import { usersOf, whileStopped } from './users';

async function* download(
  { engine }: Side,
  id: string,
  volumes: VolumeInfo[],
  signal: AbortSignal,
): AsyncGenerator<VolumeEntry> {
  for (let volume = 0; volume < volumes.length; volume++) {
    const reader = new TarReader(downloadArchive(engine, id, `/volumes/${volume}`, signal));
    let drop: ((name: string) => string) | undefined;
    const rename = (name: string): string => {
      // The root comes first. Docker names it after the folder, and Podman names it /.
      const relative = name.startsWith('/') ? `.${name}` : name;
      return (drop ??= dropParts(partsOf(relative).length))(relative);
    };
    for (let entry; (entry = await reader.next());) {
      const header = renamed(entry.header, rename);
      if (header.name === `${STAGE}/old`) throw cutSwap(volumes[volume]);
      if (!isInStage(header.name)) yield { volume, header, body: entry.body };
    }
  }
}

/** Gives `use` the entries of some volumes. The container that mounts them is never started. */
export async function readVolumes<T>(
  side: Side,
  { volumes }: Location,
  stop: boolean,
  use: (entries: AsyncIterable<VolumeEntry>) => Promise<T>,
): Promise<T> {
  const image = await side.image();
  const mounts = volumes.map(({ name }, index) => ({
    volume: name,
    path: `/volumes/${index}`,
    readOnly: true,
  }));
  const id = await takeTurn(side, volumes, 'read', () =>
    createHelper(side.engine, { ...idle(image), mounts }),
  );
  try {
    const writers = await usersOf(side, volumes, true);
    if (writers.length > 0 && !stop) {
      const names = some(writers.map(({ name }) => name));
      side.progress.note(
        `Warning: ${names} may write during the copy, which can leave it inconsistent. --stop avoids that.`,
      );
    }
    return await whileStopped(side, stop ? writers : [], async () => {
      // The engine keeps the container locked while a download is open.
      const done = new AbortController();
      try {
        return await use(download(side, id, volumes, AbortSignal.any([side.signal, done.signal])));
      } finally {
        done.abort();
      }
    });
  } finally {
    await removeContainer(side.engine, id);
  }
}

// Each file of test/unit/decisions starts with this. It points src/docker at a MemoryEngine.
import { afterEach, beforeEach, vi } from 'vitest';
import type { Engine } from '../../src/docker/client';
import { isManaged, managedLabels } from '../../src/model/labels';
import { END_OF_TAR, packEntry } from '../../src/tar/header';
import type { MemoryEngine } from './memory-engine';

type Stand = (memory: MemoryEngine, ...rest: never[]) => unknown;

const { replacing, memoryOf } = vi.hoisted(() => {
  const memoryOf = (first: Engine | { engine: Engine }) => {
    const engine = 'engine' in first ? first.engine : first;
    return (engine.constructor as typeof MemoryEngine).of(engine);
  };
  /** The module, with these functions replaced. Their results are copies, as an engine's are. */
  const replacing = (functions: Record<string, Stand>, others: object = {}) => {
    const wrapped = Object.entries(functions).map(([name, stand]) => [
      name,
      async (first: Engine, ...rest: unknown[]) =>
        structuredClone(await stand(memoryOf(first), ...rest)),
    ]);
    return async (original: () => Promise<object>) => ({
      ...(await original()),
      ...Object.fromEntries(wrapped),
      ...others,
    });
  };
  return { replacing, memoryOf };
});

vi.mock('../../src/docker/containers', (original) =>
  replacing({
    listContainers: ({ containers }, filter = '') => {
      const [key, value] = filter.split('=');
      return containers.filter(
        ({ labels }) => !key || (key in labels && (!value || labels[key] === value)),
      );
    },
    listUserContainers: ({ containers }) => containers.filter((each) => !isManaged(each)),
    inspectContainer: (memory, id) => memory.find(id),
    startContainer: (memory, id) => memory.start(id),
    stopContainer: (memory, id) => memory.stop(id),
    removeContainer: (memory, id) => memory.remove(id),
    renameContainer: (memory, id, name) => (memory.get(id).name = name),
    endRestarts: () => undefined,
  })(original),
);
vi.mock('../../src/docker/create', (original) =>
  replacing({ createContainer: (memory, definition, how) => memory.create(definition, how) })(
    original,
  ),
);
vi.mock('../../src/docker/start', () => ({
  async *startAndListen(context: { engine: Engine }, id: string) {
    yield memoryOf(context).launch(id);
  },
}));
vi.mock('../../src/docker/volumes', (original) => {
  const create: Stand = (memory, name, fields) =>
    memory.addVolume(name, managedLabels(name, fields));
  return replacing({
    createManagedVolume: create,
    createRecordVolume: create,
    findVolume: ({ volumes }, name) => volumes.find((each) => each.name === name),
    listManagedVolumes: ({ volumes }) => volumes.filter(isManaged),
    removeVolume: (memory, name) =>
      (memory.volumes = memory.volumes.filter((each) => each.name !== name)),
  })(original);
});
vi.mock('../../src/docker/networks', (original) =>
  replacing({ listNetworks: ({ networks }) => networks })(original),
);
vi.mock('../../src/docker/platform', (original) =>
  replacing({ readPlatform: ({ platform }) => platform }, { hostAddresses: () => [] })(original),
);
vi.mock('../../src/docker/images', (original) =>
  replacing({
    inspectImage: ({ images }, name) =>
      images.has(name) ? { declaredPorts: [], ...images.get(name) } : undefined,
    buildImage: ({ images }, { tag }) => void images.set(tag, { labels: {}, environment: [] }),
    removeImage: () => undefined,
    ensureImage: () => 'portside-sidecar:1',
    canProbe: () => true,
  })(original),
);
vi.mock('../../src/docker/inherited', (original) =>
  replacing({ inheritedLabels: ({ images }, id) => images.get(id)?.labels })(original),
);
vi.mock('../../src/docker/sockets', (original) =>
  replacing(
    { readSockets: (memory, { id }) => memory.socketsOf(id) },
    {
      readProcSockets: async () => undefined,
      // The files share their modules, so a `vi.fn` here would be another than the one that the source has loaded.
      glanceAtSockets: async ({ glanced }: { glanced?: object }) => glanced,
    },
  )(original),
);
vi.mock('../../src/docker/addresses', (original) =>
  replacing({ startWithAddresses: (_memory, _addresses, start) => start() })(original),
);
vi.mock('../../src/docker/events', () => ({
  watchEngine: async (engine: Engine, signal: AbortSignal) => memoryOf(engine).watch(signal),
}));
vi.mock('../../src/docker/streams', (original) =>
  replacing(
    {
      runScript: () => [],
      uploadArchive: () => undefined,
      hasPath: (memory, id, path) => path in memory.get(id).files,
    },
    {
      async *readLog(engine: Engine, id: string, { after = '' }) {
        const lines = memoryOf(engine).find(id)?.log ?? [];
        yield* lines
          .map((text, index) => ({ time: new Date(index).toISOString(), text }))
          .filter(({ time }) => time > after);
      },
      async *downloadArchive(engine: Engine, id: string, path: string) {
        const text = memoryOf(engine).get(id).files[path];
        yield Buffer.concat([...(text === undefined ? [] : [packEntry('file', text)]), END_OF_TAR]);
      },
    },
  )(original),
);

// The fake clock does not reach this module by itself.
vi.mock('node:timers/promises', () => ({
  setTimeout: (ms: number, value: unknown, { signal }: { signal?: AbortSignal } = {}) =>
    new Promise((resolve, reject) => {
      const abort = () => reject(signal?.reason);
      if (signal?.aborted) abort();
      signal?.addEventListener('abort', abort);
      setTimeout(() => {
        signal?.removeEventListener('abort', abort);
        resolve(value);
      }, ms);
    }),
}));

// The clock also moves by itself, so that a wait for a lock ends.
beforeEach(() => void vi.useFakeTimers({ shouldAdvanceTime: true, advanceTimeDelta: 5 }));
afterEach(() => void vi.useRealTimers());

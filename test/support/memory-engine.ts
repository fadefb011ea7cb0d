// Stands in for the functions of src/docker, so that Portside's own decisions can be tested quickly.
// It shows nothing about Docker: that is what test/engine is for.
import { EventEmitter, on } from 'node:events';
import type { Engine } from '../../src/docker/client';
import type { NewContainer } from '../../src/docker/create';
import type { EngineChange } from '../../src/docker/events';
import { attachmentsOf, type Definition } from '../../src/model/definition';
import type { ContainerDetails, Labels, Network, Volume } from '../../src/model/inventory';
import { isManaged, managedField } from '../../src/model/labels';
import type { Sockets } from '../../src/model/listeners';
import { PLATFORMS } from './snapshot';

export interface MemoryContainer extends ContainerDetails {
  /** The TCP ports that it listens on while it runs. */
  ports: number[];
  log: string[];
  files: Record<string, string>;
  definition?: Definition;
}

const BLANK = {
  imageId: 'app',
  state: 'created',
  labels: {},
  networks: {},
  published: [],
  volumes: [],
  pid: 0,
  startedAt: 0,
  finishedAt: 0,
  macs: {},
  autoRemove: false,
  environment: [],
  command: [],
  declaredPorts: [],
  dnsNames: {},
  links: {},
  extraHosts: {},
  binds: [],
  fixedOn: [],
  hasHostUsers: false,
  ports: [],
  files: {},
};

export class MemoryEngine {
  containers: MemoryContainer[] = [];
  volumes: Volume[] = [];
  networks: Network[] = [];
  images = new Map<string, { labels: Labels; environment: string[] }>();
  platform = PLATFORMS.native;
  /** Host ports that another program has. */
  busyPorts = new Set<number>();
  /** Each start, stop and removal, such as `stop web` or `start front`. */
  history: string[] = [];
  /** What a container prints in place of being ready, if it is to fail. */
  failure: (container: MemoryContainer) => string | undefined = () => undefined;

  readonly endpoint = { url: 'unix:///memory.sock', configFolder: '' };
  readonly cache = new Map();
  remoteHost: string | null = null;
  private readonly events = new EventEmitter();
  private isDown = false;
  private counter = 0;

  constructor() {
    this.addNetwork('bridge');
    this.addNetwork('shop_default', { project: 'shop' });
    for (const name of ['app', 'portside-sidecar:1'])
      this.images.set(name, { labels: {}, environment: [] });
  }

  static of(engine: Engine) {
    const memory = engine as unknown as MemoryEngine;
    if (memory.isDown) throw new Error('the engine is down');
    return memory;
  }

  setDown(isDown: boolean) {
    this.isDown = isDown;
    if (isDown) this.events.emit('change', undefined);
  }

  addNetwork(name: string, rest: Partial<Network> = {}) {
    const flags = {
      internal: false,
      ipv4: true,
      ipv6: false,
      joinable: true,
      isolating: false,
      routed: false,
    };
    this.networks.push({ name, driver: 'bridge', gateways: [], subnets: [], ...flags, ...rest });
  }

  private add(name: string, fields: Partial<MemoryContainer>) {
    const id = `${++this.counter}`.padStart(12, 'c').padEnd(64, '0');
    const container = { ...BLANK, id, name, networkMode: '', createdAt: Date.now(), log: [] };
    this.containers.push({ ...container, ...fields });
    return this.get(id);
  }

  /** A user's running container on shop_default. */
  run(name: string, fields: Partial<MemoryContainer> = {}) {
    const { id } = this.add(name, {
      networkMode: 'shop_default',
      networks: { shop_default: [`10.0.0.${this.counter + 2}`] },
      macs: { shop_default: '02:00:00:00:00:01' },
      dnsNames: { shop_default: [name] },
      ports: [80],
      ...fields,
    });
    this.start(id);
    return this.get(id);
  }

  /** A running service of the Compose project shop. */
  runService(service: string, fields: Partial<MemoryContainer> = {}) {
    const name = `shop-${service}-1`;
    const labels = {
      'com.docker.compose.project': 'shop',
      'com.docker.compose.service': service,
      'com.docker.compose.oneoff': 'False',
      ...fields.labels,
    };
    return this.run(name, { dnsNames: { shop_default: [name, service] }, ...fields, labels });
  }

  create(definition: Definition, { name, labels }: NewContainer) {
    const { place, mounts = [], published = [], args } = definition;
    const joined = attachmentsOf(place);
    return this.add(name, {
      labels,
      definition,
      published,
      command: args,
      networkMode: place.type === 'container' ? `container:${place.id}` : place.type,
      networks: Object.fromEntries(joined.map(({ network }) => [network, []])),
      volumes: mounts.map(({ volume, path }) => ({ name: volume, path, writable: true })),
    }).id;
  }

  find(key: string) {
    return this.containers.find(({ id, name }) => id === key || name === key);
  }

  get(key: string) {
    const container = this.find(key);
    if (!container) throw new Error(`no container ${key}`);
    return container;
  }

  get sidecars() {
    return this.containers.filter((each) => managedField(each, 'type') === 'sidecar');
  }

  private record(verb: string, container: MemoryContainer) {
    this.history.push(`${verb} ${managedField(container, 'role') ?? container.name}`);
    const change = { id: container.id, inTarget: !isManaged(container), inClaim: false };
    this.events.emit('change', change);
  }

  start(key: string) {
    const container = this.get(key);
    if (container.state === 'running') return;
    Object.assign(container, { state: 'running', pid: 1, startedAt: ++this.counter });
    this.record('start', container);
  }

  stop(key: string) {
    const container = this.find(key);
    if (container?.state !== 'running') return;
    Object.assign(container, { state: 'exited', pid: 0, finishedAt: ++this.counter });
    this.record('stop', container);
  }

  restart(key: string) {
    this.stop(key);
    this.start(key);
  }

  remove(key: string) {
    const container = this.find(key);
    if (!container) return;
    this.containers = this.containers.filter((each) => each !== container);
    this.record('remove', container);
  }

  /** Starts one of Portside's containers, and returns the line that it ends its start with. */
  launch(id: string) {
    const container = this.get(id);
    const routes: { near: string; listen: number }[] = JSON.parse(
      managedField(container, 'links') ?? '[]',
    );
    const bound = container.networkMode === 'host' ? routes.map(({ listen }) => listen) : [];
    const busy = [...container.published.map(({ port }) => port), ...bound].find((port) =>
      this.busyPorts.has(port),
    );
    const failure = busy ? `bind 127.0.0.1:${busy}: address in use` : this.failure(container);
    if (failure) return failure;
    this.start(id);
    const isController = managedField(container, 'type') === 'controller';
    container.log.push(isController ? 'watching the engine' : 'portside: ready');
    return container.log.at(-1)!;
  }

  socketsOf(id: string): Sockets {
    const listeners = this.get(id).ports.map((port) => ({
      protocol: 'tcp' as const,
      address: '0.0.0.0',
      port,
      inode: '',
    }));
    return { listeners, hasIpv6Loopback: false };
  }

  addVolume(name: string, labels: Labels) {
    if (!this.volumes.some((each) => each.name === name)) this.volumes.push({ name, labels });
  }

  get isWatched() {
    return this.events.listenerCount('change') > 0;
  }

  watch(signal: AbortSignal) {
    const changes = on(this.events, 'change', { signal });
    return (async function* () {
      for await (const [change] of changes) {
        if (!change) return;
        yield change as EngineChange;
      }
    })();
  }
}

import type { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { RunningSession, SessionInfo } from './api';
import type { ControllerOptions } from './controller/run';
import { inspectContainer } from './docker/containers';
import { buildImageFromHost } from './docker/host-image';
import { buildImage } from './docker/images';
import { readPlatform } from './docker/platform';
import { unique } from './model/collections';
import { explain, InvalidError, ProblemsError } from './model/errors';
import type { ComposeFile, ContainerDetails } from './model/inventory';
import type { Sockets } from './model/listeners';
import type { Progress } from './model/progress';
import type { Health, Session } from './model/session';
import type { Listing } from './model/snapshot';
import type { SessionSet } from './model/spec';
import { Portside, type InnerOptions } from './portside';
import { readyImage } from './reconcile/context';
import { describeRoute, toInfo } from './reconcile/info';
import { readListing } from './reconcile/listing';
import { prune } from './reconcile/prune';
import { selectSessions, type Selection } from './reconcile/select';
import { planSet } from './reconcile/sets';
import { readSockets } from './reconcile/sockets';
import type { Issued } from './sidecar/certificates';
import { IMAGE_RECIPE } from './sidecar/image';
import { describeDirectives } from './sidecar/supervisor';
import type { SessionFlags } from './spec/flags';
import { requireFile } from './spec/text-file';
import { diagnose, type Finding } from './tools/doctor';
import { environmentOf, findReplica, linkVariables, type Variable } from './tools/environment';
import type { LocalPort } from './tools/local-forward';
import type { VolumeInfo } from './volumes/entries';
import type { Side } from './volumes/location';
import type { BackupOptions } from './volumes/transfers';
import type { WriteOptions } from './volumes/write';

// Types and pure helpers that the command line needs, so that it imports nothing behind the door.
export type { ControllerOptions } from './controller/run';
export { configFolder, type EngineFlags } from './docker/endpoint';
export { DONE, portLines } from './reconcile/info';
export type { Selection } from './reconcile/select';
export type { SessionFlags } from './spec/flags';
export type { Finding } from './tools/doctor';

const ENGINE_WAIT_MS = 5000;

export interface TransferOptions extends Omit<WriteOptions, 'project'> {
  strip?: number;
  /** Another engine for the destination: an address, or a context's name. */
  toHost?: string;
}

/** The library, with what only Portside's own command line needs of it. None of this is a promise. */
export class Operator extends Portside {
  // eslint-disable-next-line @typescript-eslint/no-useless-constructor -- it takes more options
  constructor(options: InnerOptions) {
    super(options);
  }

  /** Starts a session that outlasts this process. */
  open(flags: SessionFlags): Promise<SessionInfo> {
    return this.run({}, async (context) => toInfo(await this.start(context, flags)));
  }

  attach({ kind, target, ports, ...options }: SessionFlags): Promise<RunningSession> {
    return this.hold(kind, target, ports, options);
  }

  async forwardLocally(flags: SessionFlags, onReady: (ports: LocalPort[]) => void): Promise<void> {
    const { spec, name } = (await import('./spec/flags')).readFlags(flags, this.around.cwd);
    const unfit = Object.entries({ ...spec, name }).find(
      ([key, value]) => value && !['kind', 'target', 'ports', 'image'].includes(key),
    );
    if (unfit)
      throw new InvalidError(
        `--local starts no session, so it cannot take --${unfit[0].replaceAll('_', '-')}`,
      );
    await (await import('./tools/local-forward')).forwardLocally(this.contextFor(), spec, onReady);
  }

  get remoteHost(): string | null {
    return this.contextFor().engine.remoteHost;
  }

  listing(): Promise<Listing> {
    return readListing(this.contextFor().engine);
  }

  /** One session with its routes in words, and what each of its sidecars runs. */
  async describe(
    name: string,
    all?: boolean,
  ): Promise<{ session: Session; info: SessionInfo; routes: string[]; commands: string[][] }> {
    const context = this.contextFor();
    const [[session, health]] = (await this.examine(context, name, all)) as [[Session, Health]];
    const details = await Promise.all(
      session.sidecars.map(({ container }) => inspectContainer(context.engine, container.id)),
    );
    const routes = unique(session.routes.map((route) => describeRoute(session, route)));
    return {
      session,
      info: toInfo(session, health),
      routes,
      commands: details.map((each) => describeDirectives(each?.command ?? [])),
    };
  }

  async select(selection: Selection): Promise<Session[]> {
    return selectSessions(await this.listing(), selection);
  }

  stopById(id: string): Promise<boolean> {
    return this.run({}, (context) => this.release(context, id));
  }

  async prune(): Promise<{ sessions: SessionInfo[]; containers: string[]; volumes: string[] }> {
    const { sessions, containers, volumes } = await prune(this.contextFor());
    const names = (items: { name: string }[]): string[] => items.map(({ name }) => name);
    return {
      sessions: sessions.map((each) => toInfo(...each)),
      containers: names(containers),
      volumes: names(volumes),
    };
  }

  /** Reads a file, and unless `offline` refuses what an engine that answers would. */
  async validate(
    progress: Progress,
    file: string | undefined,
    offline?: boolean,
  ): Promise<SessionSet> {
    const set = await this.load({ progress }, file ?? requireFile(this.around));
    if (offline) return set;
    const answer = this.run({}, ({ engine }) => readPlatform(engine)).catch(() => undefined);
    if (!(await Promise.race([answer, sleep(ENGINE_WAIT_MS)]))) {
      progress.note('No engine answers, so ports and targets were not checked against one.');
      return set;
    }
    const plan = await planSet({ ...this.contextFor(), isRehearsal: true }, set);
    const problems = plan.flatMap(({ declaration, error }) =>
      error ? `${declaration.name}: ${explain(error)}` : [],
    );
    if (problems.length > 0) throw new ProblemsError(problems);
    return set;
  }

  async control(options: ControllerOptions, log: Logger): Promise<void> {
    await (
      await import('./controller/run')
    ).runController(this.contextFor(), options, this.around, log);
  }

  diagnose(): AsyncIterable<Finding> {
    return diagnose(this.contextFor());
  }

  buildImage(fromHost?: boolean): Promise<void> {
    return (fromHost ? buildImageFromHost : buildImage)(this.contextFor(), IMAGE_RECIPE);
  }

  async issueCertificates(
    hosts: string[],
    days: number,
  ): Promise<Record<'ca' | 'server' | 'client', Issued>> {
    return (await import('./sidecar/certificates')).issueSet(hosts, days);
  }

  /** A container's variables, or with `link` those that linking to it would set. */
  async variables(target: string, link?: { alias: string; consumer: string }): Promise<Variable[]> {
    const { engine } = this.contextFor();
    const container = await findReplica(engine, target);
    return link
      ? linkVariables(container, link.alias, link.consumer, await readPlatform(engine))
      : environmentOf(container);
  }

  async socketsOf(target: string): Promise<[ContainerDetails, Sockets]> {
    const container = await findReplica(this.contextFor().engine, target);
    return [container, await readSockets(this.contextFor(), container)];
  }

  private side(toHost?: string): Side {
    const other = toHost?.includes(':')
      ? { host: toHost, context: undefined }
      : { host: undefined, context: toHost };
    const context = (toHost ? new Operator({ ...this.options, ...other }) : this).contextFor();
    return { ...context, image: () => readyImage(context) };
  }

  private async project(): Promise<ComposeFile | undefined> {
    return (await import('./spec/compose-file')).findComposeFile(this.around.cwd, this.around.env);
  }

  async backUp(source: string, options: BackupOptions): Promise<VolumeInfo[]> {
    return (await import('./volumes/transfers')).backUp(this.side(), source, options);
  }

  async restore(
    input: string | Readable,
    destination: string,
    options: TransferOptions,
  ): Promise<VolumeInfo[]> {
    const { restore } = await import('./volumes/transfers');
    return restore(this.side(), input, destination, { ...options, project: await this.project() });
  }

  async copy(source: string, destination: string, options: TransferOptions): Promise<VolumeInfo[]> {
    const [{ copy }, from] = [await import('./volumes/transfers'), this.side()];
    const to = options.toHost ? this.side(options.toHost) : from;
    return copy(from, source, to, destination, { ...options, project: await this.project() });
  }
}

// Several Compose projects may have a service of one name. A command means the one that -p names, or else its folder's.
import { listUserContainers } from '../docker/containers';
import type { Context } from '../docker/context';
import { listNetworks } from '../docker/networks';
import { listensOnHost } from '../kinds';
import { InvalidError, PortsideError, tryOrUndefined, UnknownNameError } from '../model/errors';
import { composeService, projectLabel } from '../model/inventory';
import { parseDestination, parseTarget, projectsIn, projectsWithService } from '../model/names';
import { isDockerName } from '../model/references';
import type { Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import type { Spec } from '../model/spec';
import { projectOf } from '../reconcile/report/select';
import type { ComposeProject } from '../spec/compose';
import { isSameFolder, locateComposeFiles } from '../spec/compose/locate';
import { otherCheckoutWarning } from '../spec/compose/other-checkout';
import type { Invocation } from '../spec/text-file';
import { namesOf, unique } from '../util/collections';
import { formatList, quote, suggestion } from '../util/text';

type Inventory = Pick<Listing, 'containers' | 'networks'> & Partial<Pick<Listing, 'sessions'>>;

/** Throws if the Compose project is unknown. A project that is down is still known by its waiting sessions. */
export function requireProject(inventory: Inventory, project: string): void {
  const { containers, networks, sessions = [] } = inventory;
  if (!isDockerName(project)) {
    throw new InvalidError(`${quote(String(project))} is not a project's name`);
  }
  const known = unique([
    ...containers.flatMap((each) => composeService(each)?.project ?? []),
    ...networks.flatMap((each) => each.project ?? []),
    ...sessions.flatMap((each) => projectOf(each, containers) ?? []),
  ]);
  if (known.includes(project)) return;
  throw new UnknownNameError(
    `there is no Compose project named ${quote(project)}`,
    suggestion(project, known),
    'List them with `docker compose ls`.',
  );
}

/** Qualifies the names that one command is given, so that each means the service of the right project. */
export class ProjectNames {
  private local: Promise<ComposeProject | undefined> | undefined;
  private hasWarned = false;

  constructor(
    private readonly context: Context,
    private readonly invocation: Invocation,
    private readonly inventory: Inventory,
    private readonly project?: string,
  ) {
    if (project !== undefined) requireProject(inventory, project);
  }

  static async read(
    context: Context,
    invocation: Invocation,
    project?: string,
  ): Promise<ProjectNames> {
    const { engine } = context;
    const [containers, networks] = await Promise.all([
      listUserContainers(engine),
      project === undefined ? [] : listNetworks(engine),
    ]);
    return new ProjectNames(context, invocation, { containers, networks }, project);
  }

  /** Reads the current folder's Compose project. Asking Compose is slow, so this is done on demand, and once. */
  private readLocal(): Promise<ComposeProject | undefined> {
    this.local ??= import('../spec/compose').then(({ findComposeProject }) =>
      findComposeProject(this.invocation, 'Name the project with -p.', this.context.signal),
    );
    return this.local;
  }

  /**
   * Returns the one of these projects that is the current folder's. A project that was started with -p has
   * another name than its files give.
   */
  private async folderProject(projects: string[]): Promise<string | undefined> {
    const named = this.invocation.env.COMPOSE_PROJECT_NAME;
    if (named) return projects.find((each) => each === named);
    const local = await this.readLocal();
    if (!local || projects.includes(local.project)) return local?.project;
    const startedHere = unique(projectsIn(this.inventory.containers, local.folder));
    return startedHere.length === 1 ? projects.find((each) => each === startedHere[0]) : undefined;
  }

  /** Whether the current folder has Compose files, and `project` was started from a different folder. */
  private isOfOtherFolder(project: string): boolean {
    const member = this.inventory.containers.find(
      (each) => composeService(each)?.project === project,
    );
    const folder = projectLabel(member, 'working_dir');
    const here = folder && tryOrUndefined(() => locateComposeFiles(this.invocation))?.folder;
    return Boolean(folder && here && !isSameFolder(here, folder));
  }

  /**
   * Warns of sessions that concern another folder's project. A session's name means the same in every folder, so
   * the user may have meant this checkout's.
   */
  noteOtherProjects(sessions: Session[]): void {
    for (const session of this.project === undefined ? sessions : []) {
      const project = projectOf(session, this.inventory.containers);
      if (project && this.isOfOtherFolder(project)) {
        this.context.progress.note(
          `${session.name} concerns the project ${project}, which is not this folder's.`,
        );
      }
    }
  }

  /** Warns if the current folder's project declares the service too, but the container that is meant is another checkout's. */
  private async noteOtherCheckout(name: string, project: string): Promise<void> {
    if (!this.isOfOtherFolder(project)) return;
    const local = await this.readLocal().catch(() => undefined);
    if (!local?.services.includes(name)) return;
    if (await this.folderProject([project])) {
      const isNamed = Boolean(this.invocation.env.COMPOSE_PROJECT_NAME);
      const warning = !isNamed && otherCheckoutWarning(local, this.inventory.containers);
      if (warning && !this.hasWarned) this.context.progress.note(warning);
      this.hasWarned = true;
      return;
    }
    this.context.progress.note(
      `This folder's project, ${local.project}, has no container of ${name}, so the one of ${project} is meant.`,
    );
  }

  /** Qualifies a service's name with its project, where that is needed. Any other name is returned unchanged. */
  async service(text: string): Promise<string> {
    const target = tryOrUndefined(() => parseTarget(text));
    const isOpen = target?.type === 'any' || (target?.type === 'service' && !target.project);
    if (!isOpen) return text;
    const { name } = target;
    const projects = projectsWithService(this.inventory.containers, name);
    if (this.project !== undefined && projects.includes(this.project)) {
      return `service/${this.project}/${name}`;
    }
    const isContainer = target.type === 'any' && namesOf(this.inventory.containers).includes(name);
    const [first, second] = projects;
    if (isContainer || first === undefined) return text;
    if (this.project !== undefined) return `service/${this.project}/${name}`;
    if (second === undefined) return this.noteOtherCheckout(name, first).then(() => text);
    const own = await this.folderProject(projects);
    if (own) return this.noteOtherCheckout(name, own).then(() => `service/${own}/${name}`);
    throw new PortsideError(
      `${quote(name)} is ambiguous`,
      `Name one of ${formatList(projects.map((each) => `service/${each}/${name}`))}, or its project with -p.`,
      'AMBIGUOUS',
    );
  }

  /**
   * Qualifies a target's name as `service` does. With -p, a name that no container has yet is given that project
   * too.
   */
  async target(text: string): Promise<string> {
    const written = await this.service(text);
    const target = parseTarget(written);
    const isContainer = this.inventory.containers.some(
      ({ id, name }) => name === target.name || id.startsWith(target.name),
    );
    const isOpen =
      target.type === 'any' ? !isContainer : target.type === 'service' && !target.project;
    return isOpen && this.project ? `service/${this.project}/${target.name}` : written;
  }

  destination(text: string): Promise<string> {
    const isHost = tryOrUndefined(() => parseDestination(text))?.type === 'host';
    return isHost ? Promise.resolve(text) : this.service(text);
  }

  async spec(spec: Spec): Promise<Spec> {
    const { target, to, from, network } = spec;
    // The network of an alias tells its project.
    const takesName = network !== undefined && !listensOnHost(spec);
    if (takesName && this.project === undefined) return spec;
    return {
      ...spec,
      ...(target && { target: await this.target(target) }),
      ...(to && { to: await this.destination(to) }),
      ...(from && { from: await Promise.all(from.map((each) => this.target(each))) }),
    };
  }
}

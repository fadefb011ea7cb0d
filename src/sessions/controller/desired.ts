import type { Engine } from '../../engine/client';
import { imageLabels } from '../../engine/images';
import { isRunning, type Container } from '../../model/inventory';
import type { Session } from '../../model/session';
import { fingerprint, sessionId, type Declaration, type SessionSet } from '../../model/spec';
import { hasSessionLabels, readLabels } from '../../sources/labels';
import { clearStopMark, listStopMarks } from '../marks';
import type { World } from '../observe';

type OnBadLabel = (container: string, problem: string) => void;

/** Works out which sessions should exist: those of the file, of labels, and all others as they are. */
export class Desired {
  private file: SessionSet | undefined;
  /** The sets that the file has named. Their sessions go when the file no longer has them. */
  private readonly ownSets = new Set<string>();
  /** Labels cannot change, so each container is read, and complained about, once. */
  private labelled = new Map<string, Declaration[]>();

  constructor(
    private readonly engine: Engine,
    private readonly onBadLabel: OnBadLabel,
  ) {}

  setFile(file: SessionSet): void {
    this.file = file;
    this.ownSets.add(file.name);
  }

  get sets(): string[] {
    return [...this.ownSets];
  }

  private governs({ source, set }: { source: string; set: string | null }): boolean {
    return source === 'label' || (source === 'file' && this.ownSets.has(set ?? ''));
  }

  private async readContainer(container: Container): Promise<Declaration[]> {
    const inherited = await imageLabels(this.engine, container.imageId);
    const { declarations, problems } = inherited
      ? readLabels(container, inherited)
      : {
          declarations: [],
          problems: ["its image is gone, so its own labels cannot be told from the image's"],
        };
    for (const problem of problems) this.onBadLabel(container.name, problem);
    return declarations;
  }

  private async fromLabels({ containers, sessions }: World): Promise<[Declaration, string][]> {
    const owners = new Set(sessions.map(({ source, set }) => source === 'label' && set));
    const labelled = new Map<string, Declaration[]>();
    const found: [Declaration, string][] = [];
    for (const container of containers.filter(hasSessionLabels)) {
      const key = `${container.id} ${container.name}`;
      const isLive = isRunning(container) || owners.has(container.name);
      const declarations =
        this.labelled.get(key) ?? (isLive ? await this.readContainer(container) : undefined);
      if (declarations) labelled.set(key, declarations);
      if (isLive)
        found.push(
          ...(declarations ?? []).map((item): [Declaration, string] => [item, container.id]),
        );
    }
    this.labelled = labelled;
    return found;
  }

  async list(world: World): Promise<Declaration[]> {
    const fromFile = (this.file?.declarations ?? []).map((item): [Declaration, string] => [
      item,
      fingerprint(item),
    ]);
    const declared = [...fromFile, ...(await this.fromLabels(world))];
    const versions = new Map(declared.map(([item, version]) => [sessionId(item), version]));
    const stopped = new Set<string>();
    for (const mark of await listStopMarks(this.engine)) {
      const stands =
        mark.source === 'label'
          ? world.containers.some(({ id }) => id === mark.version)
          : versions.get(mark.id) === mark.version;
      if (stands) stopped.add(mark.id);
      else if (this.governs(mark)) await clearStopMark(this.engine, mark.id);
    }
    const asItIs = ({ source, set, name, spec, secretsDigest }: Session): Declaration => ({
      source,
      set,
      name,
      spec,
      secretsDigest,
    });
    return [
      ...declared.map(([item]) => item).filter((item) => !stopped.has(sessionId(item))),
      ...world.sessions.filter((session) => !this.governs(session)).map(asItIs),
    ];
  }
}

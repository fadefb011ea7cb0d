// The sessions that containers' labels declare. Compose gives a service's labels to each of its containers.
import type { Engine } from '../docker/client';
import { inheritedLabels } from '../docker/inherited';
import { fixedHostPorts } from '../kinds';
import { composeService, isRunning, type Container } from '../model/inventory';
import { labelsOfService, ownSessionLabels } from '../model/labels';
import type { Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import { fingerprint, sessionId, type Declaration } from '../model/spec';
import type { LabelPolicy } from '../spec/label-policy';
import { readLabels, type LabelledSessions } from '../spec/labels';
import { groupBy } from '../util/collections';

export interface LabelScope {
  policy: LabelPolicy;
  onBad: (container: string, problem: string) => void;
}

interface Candidate {
  container: Container;
  declaration: Declaration;
}

/**
 * Returns a key that is equal for replicas which ask for the same host port, since only one session can have the
 * port.
 */
function sharingKey({ container, declaration }: Candidate, index: number): string {
  const service = composeService(container);
  const { spec } = declaration;
  if (!service || fixedHostPorts(spec).length === 0) return sessionId(declaration);
  const asked = fingerprint({ ...declaration, spec: { ...spec, target: undefined } });
  return `${service.project} ${service.name} ${index} ${asked}`;
}

/**
 * Returns the one session that these replicas share, if any. The session keeps the name of the replica that it
 * began with, and leads to the same replica for as long as that replica runs.
 */
function elect(
  candidates: Candidate[],
  sessions: Map<string, Session>,
  stopped: Set<string>,
): Declaration[] {
  const idOf = ({ declaration }: Candidate): string => sessionId(declaration);
  if (candidates.some((each) => stopped.has(idOf(each)))) return [];
  const running = candidates.filter(({ container }) => isRunning(container));
  const namesake =
    [...running, ...candidates].find((each) => sessions.has(idOf(each))) ?? running[0];
  if (!namesake) return [];
  const target = sessions.get(idOf(namesake))?.spec.target;
  const isServing = ({ declaration }: Candidate): boolean => declaration.spec.target === target;
  const server = running.find(isServing) ?? running[0] ?? candidates.find(isServing) ?? namesake;
  return [{ ...namesake.declaration, spec: server.declaration.spec }];
}

export class LabelReader {
  /** Labels cannot change, so each container is read, and complained about, once. */
  private known = new Map<string, LabelledSessions>();
  private readonly reported = new WeakSet<LabelledSessions>();
  /** What is wrong with the labels of the containers that ran at the last look. */
  problems: [container: string, problem: string][] = [];

  constructor(
    private readonly engine: Engine,
    private readonly scope: LabelScope,
  ) {}

  private async read(container: Container, all: Container[]): Promise<LabelledSessions> {
    const imageLabels = await inheritedLabels(this.engine, container.imageId);
    if (!imageLabels) {
      const problem = "its image is gone, so its own labels cannot be told from the image's";
      return { declarations: [], problems: [problem] };
    }
    const inherited = { ...imageLabels, ...labelsOfService(container, all) };
    return readLabels(container, inherited, this.scope.policy);
  }

  /** Returns the sessions that labels declare, except those whose ids are in `stopped`. */
  async declarations(
    { containers, sessions }: Listing,
    stopped: Set<string>,
  ): Promise<Declaration[]> {
    const labelled = containers
      .filter((each) => ownSessionLabels(each).length > 0)
      .sort((a, b) => a.name.localeCompare(b.name, 'en', { numeric: true }));
    const known = new Map<string, LabelledSessions>();
    const problems: typeof this.problems = [];
    const candidates: [string, Candidate][] = [];
    for (const container of labelled) {
      const key = `${container.id} ${container.name}`;
      const found = this.known.get(key) ?? (await this.read(container, containers));
      known.set(key, found);
      for (const [index, declaration] of found.declarations.entries()) {
        candidates.push([
          sharingKey({ container, declaration }, index),
          { container, declaration },
        ]);
      }
      if (!isRunning(container)) continue;
      for (const problem of found.problems) {
        problems.push([container.name, problem]);
        if (!this.reported.has(found)) this.scope.onBad(container.name, problem);
      }
      this.reported.add(found);
    }
    this.known = known;
    this.problems = problems;
    const byId = new Map(sessions.map((session) => [session.id, session]));
    return [...groupBy(candidates, ([key]) => key).values()].flatMap((same) =>
      elect(
        same.map(([, candidate]) => candidate),
        byId,
        stopped,
      ),
    );
  }
}

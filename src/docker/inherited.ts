import type { Container, Labels } from '../model/inventory';
import { cached, ignoreStatus, type Engine } from './client';
import { inspectImage } from './images';

// `docker commit` copies a container's labels into the image, and so to every container made from it.

/**
 * Each orchestrator's label prefix, with the labels that get a new value for each container or
 * image.
 */
const ORCHESTRATOR_LABELS = {
  'com.docker.compose.': ['oneoff', 'config-hash', 'image'],
  'com.docker.swarm.': ['task.id'],
};

/**
 * Returns an image's labels, or undefined if the engine cannot show them. They never change, so
 * they are cached.
 */
export function inheritedLabels(engine: Engine, imageId: string): Promise<Labels | undefined> {
  const read = async (): Promise<Labels | undefined> =>
    (await engine.limit(inspectImage, engine, imageId))?.labels;
  return ignoreStatus([500], cached(engine, imageId, read));
}

/** Drops the labels by which a container only seems to be a Compose replica or a Swarm task. */
export async function withOwnLabels<T extends Container>(engine: Engine, container: T): Promise<T> {
  let { labels } = container;
  for (const [prefix, keys] of Object.entries(ORCHESTRATOR_LABELS)) {
    // An image cannot have its own id as a label, so most replicas need no inspection of their
    // image.
    if (!(prefix + (keys[0] ?? '') in labels) || labels[`${prefix}image`] === container.imageId) {
      continue;
    }
    const inherited = await inheritedLabels(engine, container.imageId);
    if (inherited && keys.every((key) => inherited[prefix + key] === labels[prefix + key])) {
      labels = Object.fromEntries(
        Object.entries(labels).filter(([key]) => !key.startsWith(prefix)),
      );
    }
  }
  return { ...container, labels };
}

import type { Engine } from '../engine/client';
import { ensureImage, imageLabels } from '../engine/images';
import { DEFAULT_IMAGE } from '../model/definition';
import type { Progress } from '../model/progress';
import { IMAGE_FILES } from '../sidecar/image';

export interface Context {
  engine: Engine;
  progress: Progress;
  /** Aborting it undoes the work in hand. */
  signal: AbortSignal;
  /** The sidecar image, unless a session names its own. */
  image?: string;
  byController?: boolean;
  /** Decide everything, and change nothing. */
  isRehearsal?: boolean;
}

/** The image to use, once the engine has it. */
export async function readyImage(context: Context): Promise<string> {
  const { image = DEFAULT_IMAGE } = context;
  await ensureImage(context, image, IMAGE_FILES);
  return image;
}

/** A rehearsal fetches no image, so without one it cannot look from a container. */
export async function canProbe({
  engine,
  image = DEFAULT_IMAGE,
  isRehearsal,
}: Context): Promise<boolean> {
  return !isRehearsal || (await imageLabels(engine, image)) !== undefined;
}

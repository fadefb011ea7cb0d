import type { Engine } from '../engine/client';
import { ensureImage } from '../engine/images';
import { DEFAULT_IMAGE } from '../model/definition';
import type { Progress } from '../model/progress';
import { IMAGE_FILES } from '../sidecar/image';

export interface Context {
  engine: Engine;
  progress: Progress;
  /** Aborting it undoes the work in hand. */
  signal: AbortSignal;
  byController?: boolean;
}

/** The image to use, once the engine has it. */
export async function readyImage(context: Context, image: string = DEFAULT_IMAGE): Promise<string> {
  await ensureImage(context, image, IMAGE_FILES);
  return image;
}

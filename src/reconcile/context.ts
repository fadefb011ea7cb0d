import type { Reporting } from '../docker/client';
import { ensureImage, imageLabels } from '../docker/images';
import { DEFAULT_IMAGE } from '../model/definition';
import { IMAGE_RECIPE } from '../sidecar/image';

export interface Context extends Reporting {
  /** Aborting it undoes the work in hand. */
  signal: AbortSignal;
  /** The sidecar image of sessions that name none. */
  image?: string;
  /** Set where no user has asked for the change: by a controller, or by a loop that only mends. */
  unattended?: 'controller' | 'mender';
  /** It is only a plan: no image is fetched, and busy ports are looked for beforehand. */
  isRehearsal?: boolean;
}

/** For putting things back, which must not be cut short. */
export function despiteAbort<T extends { signal: AbortSignal }>(context: T): T {
  return { ...context, signal: new AbortController().signal };
}

/** The image to use, once the engine has it. */
export async function readyImage(context: Context): Promise<string> {
  const { image = DEFAULT_IMAGE } = context;
  await ensureImage(context, image, IMAGE_RECIPE);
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

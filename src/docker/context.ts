import type { Engine } from './client';

/** How the layers below the CLI tell the user things, without printing. */
export interface Progress {
  /** What is being done now; the next step replaces it. */
  step(text: string): void;
  /** A line of output from a long job, such as a build. */
  detail(text: string): void;
  /** Tells the user something that they should read. */
  note(text: string): void;
  /** Reports something that went as it should. `run` and `connect` show it only with --verbose. */
  info(text: string): void;
}

/** For callers with no spinner, where steps and details both go to the debug log. */
export function loggedProgress(note: Progress['note'], debug: Progress['step']): Progress {
  return { note, info: note, step: debug, detail: debug };
}

/** What any work on an engine needs. */
export interface Context {
  engine: Engine;
  progress: Progress;
  /** Aborting this signal undoes what the call has done so far. */
  signal: AbortSignal;
  /** The user's state folder. */
  home: string;
  /** The sidecar image of sessions that name none. */
  image?: string;
  /** The relay of sessions that name none, where it can serve them. */
  relay?: string;
  /**
   * Set where no user has asked for the change: by a controller, or by a loop that only repairs.
   */
  unattended?: 'controller' | 'repairer';
  /**
   * Set when only a plan is wanted: no image is fetched, and busy ports are looked for beforehand.
   */
  isDryRun?: boolean;
}

/** A context for cleaning up, which an abort must not interrupt. */
export function withoutAbort(context: Context): Context {
  return { ...context, signal: new AbortController().signal };
}

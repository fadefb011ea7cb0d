import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { messageOf } from '../../model/errors';
import type { Invocation } from '../text-file';
import { mapOf, type ComposeModel } from './model';

const LIMITS = { timeout: 60_000, maxBuffer: 64 * 1024 * 1024 };
/** How Compose warns of a variable that is not set, and how it refuses one that is required. */
const UNSET = /The \\?"(\w+)\\?" variable is not set|required variable (\w+) is missing/g;

export interface ComposeInvocation extends Invocation {
  /** The folder that relative paths start from, if not the folder of the first Compose file. */
  projectDirectory?: string;
}

export interface ComposeAnswer {
  /** What `docker compose config` gives, or why it gave nothing. */
  config: ComposeModel | Error;
  /** The variables that the files use with no default, and that are not set. */
  unset: string[];
}

export class ComposeMissingError extends Error {}

function whyComposeFailed(text: string): Error {
  if (/ENOENT|not a docker command|unknown (command|flag)/.test(text)) {
    return new ComposeMissingError('`docker compose` is not installed');
  }
  return new Error(`\`docker compose config\` fails: ${text.trim().split('\n').at(-1) ?? ''}`);
}

function unsetIn(text: string): string[] {
  return [...text.matchAll(UNSET)].map(([, warned, required]) => warned ?? required ?? '');
}

/**
 * Runs `docker compose config` for the whole project with all its profiles, or for one service and
 * those that it depends on.
 */
export async function askCompose(
  { cwd, env, projectDirectory }: ComposeInvocation,
  signal?: AbortSignal,
  service?: string,
): Promise<ComposeAnswer> {
  const args = [
    'compose',
    ...(projectDirectory ? ['--project-directory', projectDirectory] : []),
    ...(service ? ['config', '--no-consistency', service] : ['--profile', '*', 'config']),
    ...['--format', 'json'],
  ];
  try {
    const options = { ...LIMITS, cwd, env, signal, windowsHide: true };
    const running = promisify(execFile)('docker', args, options);
    // Compose may prompt before it fetches a remote `include`, so its input is closed.
    running.child.stdin?.end();
    const { stdout, stderr } = await running;
    // Compose doubles each dollar sign, so that its output can be read as a Compose file again.
    return { config: mapOf(JSON.parse(stdout.replaceAll('$$', '$'))), unset: unsetIn(stderr) };
  } catch (error) {
    signal?.throwIfAborted();
    return { config: whyComposeFailed(messageOf(error)), unset: unsetIn(messageOf(error)) };
  }
}

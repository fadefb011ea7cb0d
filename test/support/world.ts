import { onTestFinished, vi } from 'vitest';
import { contextFor, createClient, type ClientOptions } from '../../src/actions/client';
import { start, startFromFlags } from '../../src/actions/sessions';
import { status } from '../../src/actions/status';
import type { Engine } from '../../src/docker/client';
import { formatHolder } from '../../src/docker/holder';
import { thisProcess } from '../../src/machine/processes';
import { readSessions } from '../../src/reconcile/observe/listing';
import type { SessionFlags } from '../../src/spec/session-input';
import { MemoryEngine } from './memory-engine';
import { folderWith } from './run';

/** No process has this pid, which is past Linux's limit. */
export const DEAD_HOLDER = formatHolder({ ...thisProcess(), pid: 2 ** 22 + 1 });

/** Moves the clock on, and lets all that is due run. */
export const elapse = (ms: number) => vi.advanceTimersByTimeAsync(ms);

/** A client of a MemoryEngine, in a folder with these files. */
export function world(files: Record<string, string> = {}, options: ClientOptions = {}) {
  const memory = new MemoryEngine();
  const notes: string[] = [];
  const aborter = new AbortController();
  onTestFinished(() => aborter.abort());
  const cwd = folderWith(files);
  const env: NodeJS.ProcessEnv = { XDG_STATE_HOME: folderWith(), PATH: cwd };
  const logger = { info: (text: string) => notes.push(text) };
  const engine = memory as unknown as Engine;
  const client = {
    ...createClient({ logger, signal: aborter.signal, ...options }),
    invocation: { cwd, env },
    engine,
  };
  const context = contextFor(client);
  return {
    memory,
    engine,
    client,
    context,
    notes,
    cwd,
    env,
    abort: () => aborter.abort(),
    start: (flags: SessionFlags) => start(client, flags),
    /** A session whose `--attach` has been killed. */
    startOrphan: (flags: SessionFlags) =>
      startFromFlags(client, context, flags, { attached: true, maker: `id ${DEAD_HOLDER}` }),
    sessions: () => readSessions(engine),
    /** Each session's state, with its reason, by name. */
    states: async () =>
      Object.fromEntries(
        (await status(client, undefined, { all: true })).map(({ name, state, reason }) => [
          name,
          reason ? `${state}: ${reason}` : state,
        ]),
      ),
  };
}

export const EXPOSE = { kind: 'expose', target: 'web', ports: '8080:80' };
export const DIRECT = { ...EXPOSE, route: 'direct' };
export const REDIRECT = { kind: 'redirect', target: 'web', ports: '80:3000' };
export const ALIAS = { kind: 'alias', target: 'web', ports: '80:3000' };

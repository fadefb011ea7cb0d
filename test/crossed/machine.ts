// The user's machine: where Portside and the user's commands run, with the keeper on.
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { tryOrUndefined } from '../../src/model/errors';
import { macWithDesktop } from '../support/desktop';
import { api } from '../support/engine';
import { background, folderWith, run, words } from '../support/run';
import { clock, Stuck, until, type Journal } from './journal';

export interface System {
  /** The words that run a command there, in a folder. */
  enter(cwd: string): string[];
  /** The destination of a redirect that leads to a server beside the engine. */
  engineHost: string;
  /** The engine is in a VM, so `run` always has a tunnel, and every host port is a published one. */
  isDesktop: boolean;
}

export const linux = async (): Promise<System> => ({
  enter: (cwd) => ['env', '-C', cwd],
  engineHost: 'host',
  isDesktop: false,
});

export async function mac(): Promise<System> {
  const { enter } = await macWithDesktop();
  // The stand-in has no host.docker.internal, so its redirects lead to the VM itself.
  const engineHost = (await api.getNetwork('bridge').inspect()).IPAM!.Config![0]!.Gateway!;
  return { enter, engineHost, isDesktop: true };
}

/** A shell in between says the pid as that machine counts, and keeps nsenter from stopping with its child. */
const WITH_PID = ['sh', '-c', '"$@" & echo $!; wait $!', 'sh'];

export type Machine = ReturnType<typeof machineOn>;
export type Process = Awaited<ReturnType<Machine['start']>>;

export function machineOn(system: System, journal: Journal, cli: string) {
  /** The words that run Portside. */
  const program = [process.execPath, '--', cli];
  const home = folderWith();
  const stateFolder = join(home, 'portside');
  const env = { PORTSIDE_KEEPER: '1', XDG_STATE_HOME: home };
  /** What each command has printed, in order of its start. */
  const transcripts: { title: string; text: string; isRunning: boolean }[] = [];

  const execute = (command: string[], cwd = home) => {
    const [first, ...args] = [...system.enter(cwd), ...command];
    return run(first!, args, { env });
  };
  /** Returns whether the processes were there. */
  const signal = async (name: string, ...pids: number[]) =>
    (await execute(['sh', '-c', `kill -${name} ${pids.join(' ')}`])).status === 0;

  /** The output of a Portside command that must succeed. */
  async function portside(line: string, cwd?: string) {
    const title = `${clock()} portside ${line}`;
    const { status, stdout, stderr } = await execute([...program, ...words(line)], cwd);
    if (status !== 0) throw new Stuck('recovers', `portside ${line} gave ${status}: ${stderr}`);
    if (!line.startsWith('status'))
      transcripts.push({ title, text: `${stdout}\n${stderr}`, isRunning: false });
    return stdout;
  }

  async function start(title: string, command: string[], cwd = home) {
    const [first, ...args] = [...system.enter(cwd), ...WITH_PID, ...command];
    const { child, output } = background(first!, args, { env });
    const transcript = { title: `${clock()} ${title}`, text: '', isRunning: true };
    transcripts.push(transcript);
    child.stderr.on('data', (chunk) => (transcript.text += `${clock()} ${chunk}`));
    child.on('exit', () => (transcript.isRunning = false));
    const pid = parseInt(String(await once(child.stdout, 'data')));
    onTestFinished(async () => void (transcript.isRunning && (await signal('TERM', pid))));
    return {
      pid,
      output,
      isRunning: () => transcript.isRunning,
      /** Waits for something that the process must bring about. */
      until: (what: string, isDone: () => boolean) =>
        until('recovers', () => {
          if (isDone()) return [];
          if (transcript.isRunning) return [`${title} is yet to ${what}`];
          throw new Stuck('recovers', `${title} gave ${child.exitCode}: ${output().stderr}`);
        }),
      /** Sends a signal, and returns the exit status. */
      async end(name: string) {
        journal.note(`  kill -${name} of ${title}`);
        await signal(name, pid);
        await until('recovers', () => (transcript.isRunning ? [`${title} has not exited`] : []));
        return child.exitCode;
      },
    };
  }

  const keeperLog = () =>
    tryOrUndefined(() => readFileSync(join(stateFolder, 'keeper.log'), 'utf8')) ?? '';
  const stateFiles = () =>
    (tryOrUndefined(() => readdirSync(stateFolder, { recursive: true, withFileTypes: true })) ?? [])
      .filter((entry) => entry.isFile() && !entry.name.includes('.log'))
      .map(({ parentPath, name }) => join(parentPath, name));
  return {
    ...system,
    program,
    execute,
    signal,
    portside,
    start,
    transcripts,
    keeperLog,
    stateFiles,
  };
}

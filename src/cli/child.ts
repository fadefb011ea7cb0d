import spawn from 'cross-spawn';
import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { constants } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { tryOrUndefined } from '../model/errors';
import type { Launch } from '../operator';
import { lendSignals } from './interrupt';
import { lendTerminal } from './terminal';

export const ENDING = ['SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGHUP'] as const;
const PASSED_ON = [...ENDING, 'SIGUSR1', 'SIGUSR2'] as const;
/** How long the command's child processes may outlast it, once it was told to end. */
const GRACE_MS = 5000;

/**
 * Whether this process is in the terminal's foreground. If so, the terminal itself sends Ctrl-C and
 * Ctrl-\ to the command, which must not get them twice.
 */
function isInForeground(): boolean {
  const stat = tryOrUndefined(() => readFileSync('/proc/self/stat', 'utf8'));
  const [, , group, , , foreground] = stat?.replace(/^.*\) /s, '').split(' ') ?? [];
  return stat ? group === foreground : process.stdin.isTTY || process.stderr.isTTY;
}

function hasControllingTerminal(): boolean {
  const terminal = tryOrUndefined(() => openSync('/dev/tty', 'r'));
  if (terminal !== undefined) closeSync(terminal);
  return terminal !== undefined;
}

/** Windows can only end a process, and Node throws there for a signal such as SIGHUP. */
export function signalToSend(signal: NodeJS.Signals, system: NodeJS.Platform): NodeJS.Signals {
  return system === 'win32' && signal !== 'SIGINT' ? 'SIGTERM' : signal;
}

/** Returns whether the group still has a process. */
export function signalGroup(leader: number, signal: NodeJS.Signals | 0): boolean {
  return tryOrUndefined(() => process.kill(-leader, signal)) ?? false;
}

export async function endGroup(leader: number): Promise<void> {
  const deadline = Date.now() + GRACE_MS;
  while (signalGroup(leader, 0) && Date.now() < deadline) await sleep(20);
  signalGroup(leader, 'SIGKILL');
}

/** Waits for a process to exit, and returns its status as a shell would. */
export async function statusOf(child: ChildProcess): Promise<number> {
  const [status, signal] = (await once(child, 'exit')) as [number | null, NodeJS.Signals];
  return status ?? 128 + constants.signals[signal];
}

/**
 * Runs a command that owns the terminal and gets the signals. Returns its status, as a shell would. With
 * no terminal it leads a process group, so that a signal also ends the server under `npm run dev`.
 */
export async function runChild({
  line: [program = '', ...args],
  env,
  dir,
}: Launch): Promise<number> {
  const leadsGroup = process.platform !== 'win32' && !hasControllingTerminal();
  const takeTerminalBack = lendTerminal();
  const child = spawn(program, args, { env, cwd: dir, stdio: 'inherit', detached: leadsGroup });
  const group = leadsGroup ? child.pid : undefined;
  const received = new Set<NodeJS.Signals>();
  const takeSignalsBack = lendSignals(PASSED_ON, (signal) => {
    const isFromKeys = (signal === 'SIGINT' || signal === 'SIGQUIT') && isInForeground();
    received.add(signal);
    if (group && ENDING.some((each) => each === signal)) signalGroup(group, signal);
    else if (!isFromKeys) child.kill(signalToSend(signal, process.platform));
  });
  try {
    const status = await statusOf(child);
    if (group && ENDING.some((each) => received.has(each))) await endGroup(group);
    return status;
  } finally {
    takeSignalsBack();
    takeTerminalBack();
  }
}

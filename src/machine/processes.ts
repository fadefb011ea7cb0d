import { execFile, execFileSync } from 'node:child_process';
import { readFileSync, readlinkSync } from 'node:fs';
import { hostname } from 'node:os';
import { promisify } from 'node:util';
import { tryOrUndefined, codeOf } from '../model/errors';
import { digest } from '../util/collections';

// Names a process so that another can later tell whether it still runs.

/** A field that the system does not offer, or that an earlier release did not record, is empty. */
export interface ProcessId {
  host: string;
  pidNamespace: string;
  pid: number;
  machine: string;
  boot: string;
  /**
   * When the process started: in Linux's clock ticks since the boot, or elsewhere `@` and the time
   * in ms.
   */
  birth: string;
}

/** `dead` is certain. `unknown` is a process that cannot be seen from here. */
export type ProcessState = 'self' | 'alive' | 'dead' | 'unknown';

/**
 * How far two records of one process's start may differ. The system and Node note the start a
 * moment apart, and `ps` rounds it.
 */
const START_TOLERANCE_MS = 2000;
/**
 * How long a start time is cached. Asking for one spawns a process, which on Windows takes most of
 * a second.
 */
const START_CACHE_MS = 30_000;

export function readSystemFile(path: string): string {
  return tryOrUndefined(() => readFileSync(path, 'utf8').trim()) ?? '';
}

/**
 * Reads a process's state and start time from /proc/PID/stat. Both are empty if the file cannot be
 * read.
 */
function readStat(pid: number): { state: string; birth: string } {
  const stat = readSystemFile(`/proc/${pid}/stat`);
  const fields = stat.slice(stat.lastIndexOf(') ') + 2).split(' ');
  return { state: fields[0] ?? '', birth: fields[19] ?? '' };
}

/**
 * Returns a Mac's hardware UUID. It identifies the machine, whose host name changes with the
 * network.
 */
function readMacId(): string {
  const args = ['-rd1', '-c', 'IOPlatformExpertDevice'];
  const text = tryOrUndefined(() =>
    execFileSync('/usr/sbin/ioreg', args, { stdio: 'pipe' }).toString(),
  );
  return /"IOPlatformUUID" = "([^"]+)"/.exec(text ?? '')?.[1] ?? '';
}

let self: ProcessId | undefined;

export function thisProcess(): ProcessId {
  if (self) return self;
  const machine =
    readSystemFile('/etc/machine-id') || (process.platform === 'darwin' ? readMacId() : '');
  self = {
    host: hostname(),
    pidNamespace: tryOrUndefined(() => readlinkSync('/proc/self/ns/pid')) ?? '',
    pid: process.pid,
    machine: machine && digest(machine),
    boot: readSystemFile('/proc/sys/kernel/random/boot_id'),
    birth: readStat(process.pid).birth || `@${Math.round(performance.timeOrigin)}`,
  };
  return self;
}

/** Returns the identity of a process that this one has just started. */
export function newChild(pid: number): ProcessId {
  return { ...thisProcess(), pid, birth: readStat(pid).birth || `@${Date.now()}` };
}

/** Where a process ran, as seen from another. A host name can change, so it is the last resort. */
export function locate(other: ProcessId, own: ProcessId): 'here' | 'before a reboot' | 'elsewhere' {
  const knowsMachines = other.machine !== '' && own.machine !== '';
  const isSameMachine = knowsMachines && other.machine === own.machine;
  if (other.boot && other.boot !== own.boot) {
    // Cloned virtual machines share their id, so the name must agree too.
    return isSameMachine && other.host === own.host ? 'before a reboot' : 'elsewhere';
  }
  const isHere = other.boot !== '' || (knowsMachines ? isSameMachine : other.host === own.host);
  return isHere && other.pidNamespace === own.pidNamespace ? 'here' : 'elsewhere';
}

const run = promisify(execFile);

async function askPs(pid: number, column: string): Promise<string> {
  const env = { PATH: '/bin:/usr/bin', LC_ALL: 'C', TZ: 'UTC' };
  return (await run('ps', ['-o', `${column}=`, '-p', String(pid)], { env })).stdout.trim();
}

/** When the process that has this pid started, in ms since 1970. NaN if the system does not say. */
async function askStartTime(pid: number): Promise<number> {
  if (process.platform === 'win32') {
    const script = `(Get-Process -Id ${pid}).StartTime.ToUniversalTime().ToString('o')`;
    const args = ['-NoProfile', '-NonInteractive', '-Command', script];
    return Date.parse((await run('powershell', args, { windowsHide: true })).stdout.trim());
  }
  return Date.parse(`${await askPs(pid, 'lstart')} UTC`);
}

const startTimes = new Map<string, Promise<number>>();

/** Whether the pid now belongs to a later process than the one that was recorded. */
async function isPidReused({ pid, birth }: ProcessId): Promise<boolean> {
  if (!birth.startsWith('@')) {
    const now = readStat(pid).birth;
    return birth !== '' && now !== '' && now !== birth;
  }
  const key = `${pid} ${birth}`;
  let startTime = startTimes.get(key);
  if (!startTime) {
    startTime = askStartTime(pid).catch(() => NaN);
    startTimes.set(key, startTime);
    setTimeout(() => startTimes.delete(key), START_CACHE_MS).unref();
  }
  return (await startTime) > Number(birth.slice(1)) + START_TOLERANCE_MS;
}

function isPidInUse(pid: number): boolean {
  try {
    process.kill(pid, 0);
    return readStat(pid).state !== 'Z';
  } catch (error) {
    return codeOf(error) !== 'ESRCH';
  }
}

export async function processState(other: ProcessId): Promise<ProcessState> {
  const own = thisProcess();
  const place = locate(other, own);
  if (place !== 'here') return place === 'elsewhere' ? 'unknown' : 'dead';
  if (other.pid === own.pid) {
    // A keeper's birth is noted by the command that starts it.
    const isSelf = other.birth === own.birth || !(await isPidReused(other));
    return isSelf ? 'self' : 'dead';
  }
  return isPidInUse(other.pid) && !(await isPidReused(other)) ? 'alive' : 'dead';
}

/** Whether a process of this machine is stopped, as by Ctrl-Z. Windows has no such state. */
export async function isSuspended(other: ProcessId): Promise<boolean> {
  if (process.platform === 'win32' || (await processState(other)) !== 'alive') return false;
  const state = readStat(other.pid).state || (await askPs(other.pid, 'state').catch(() => ''));
  return state.startsWith('T');
}

import { readlinkSync } from 'node:fs';
import { hostname } from 'node:os';
import { codeOf } from '../model/errors';

function processSpace(): string {
  try {
    return readlinkSync('/proc/self/ns/pid');
  } catch {
    return '';
  }
}

/** Names this process, in the labels of what it must clean up. */
export function thisHolder(): string {
  return [hostname(), processSpace(), process.pid].join(' ');
}

/** `unknown` is a process on another machine, or in another container. */
export function holderState(holder: string): 'self' | 'alive' | 'dead' | 'unknown' {
  const [host, space, pid] = holder.split(' ');
  if (host !== hostname()) return 'unknown';
  // A controller that restarts in its container has its old pid, in a new pid namespace.
  if (Number(pid) === process.pid) return 'self';
  if (space !== processSpace()) return 'unknown';
  try {
    process.kill(Number(pid), 0);
    return 'alive';
  } catch (error) {
    return codeOf(error) === 'ESRCH' ? 'dead' : 'alive';
  }
}

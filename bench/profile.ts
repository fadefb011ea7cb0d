import { readdirSync, readFileSync } from 'node:fs';
import { cpuSeconds } from './measure';

/** Undefined for a process that has ended. */
function programOf(pid: number): string | undefined {
  try {
    return readFileSync(`/proc/${pid}/comm`, 'utf8').trim();
  } catch {
    return undefined;
  }
}

/** The processes of this machine that run a program. Linux keeps 15 letters of its name. */
export function processesOf(program: string): number[] {
  const pids = readdirSync('/proc').map(Number).filter(Number.isInteger);
  return pids.filter((pid) => programOf(pid) === program.slice(0, 15));
}

function sum(values: number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

/** Each group of processes' share, in percent, of the CPU time that they all use during `work`. */
export async function cpuShares(
  groups: number[][],
  work: () => Promise<unknown>,
): Promise<number[]> {
  const read = (): number[] => groups.map((pids) => sum(pids.map(cpuSeconds)));
  const before = read();
  await work();
  const used = read().map((after, index) => after - before[index]!);
  return used.map((each) => (100 * each) / sum(used));
}

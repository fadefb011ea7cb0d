import { readdirSync } from 'node:fs';
import { readSystemFile } from '../src/machine/processes';
import { cpuSeconds } from './measure';

/** The processes of this machine that run a program. Linux keeps 15 letters of its name. */
export function processesOf(program: string): number[] {
  const pids = readdirSync('/proc').map(Number).filter(Number.isInteger);
  return pids.filter((pid) => readSystemFile(`/proc/${pid}/comm`) === program.slice(0, 15));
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

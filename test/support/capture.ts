import { expect } from 'vitest';
import { portsideInBackground } from './run';

export async function capturing(line: string, cwd?: string, env?: NodeJS.ProcessEnv) {
  const running = portsideInBackground(`capture ${line}`, { cwd, env });
  const starts = () => running.output().stderr.match(/^Capturing/gm)?.length;
  await expect.poll(starts).toBe(1);
  return { ...running, starts, interrupt: () => (running.child.kill('SIGINT'), running.done) };
}

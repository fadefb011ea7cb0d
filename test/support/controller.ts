import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { LAB, nodeImage } from './engine';
import { folderWith, must, portsideInBackground, ROOT } from './run';

export async function startController(flags = '', cwd = folderWith(), env = {}) {
  const running = portsideInBackground(`controller ${flags}`, { cwd, env });
  const log = (): Record<string, unknown>[] =>
    running
      .output()
      .stderr.split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  await expect.poll(() => log().map(({ msg }) => msg)).toContain('watching the engine');
  return { ...running, log };
}

/** Builds the top-level Dockerfile on a base that holds this machine's Node. */
export async function buildControllerImage() {
  const context = folderWith();
  for (const path of ['Dockerfile', 'dist'])
    cpSync(join(ROOT, path), join(context, path), { recursive: true });
  const args = [
    'build',
    '-q',
    '--force-rm',
    '--build-arg',
    `BASE=${await nodeImage()}`,
    '-t',
    'portside-controller',
    context,
  ];
  await must('docker', args, { env: { DOCKER_BUILDKIT: LAB ? '0' : undefined } });
}

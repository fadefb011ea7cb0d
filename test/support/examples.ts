import { cpSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { APP, LAB, labScript } from './engine';
import { CLI, docker, folderWith, must, ROOT, words } from './run';

/** The lab has no registry, so there the test image gets the names that the examples use. */
export async function tagStandIns(runDocker: (line: string) => Promise<string> = docker) {
  if (!LAB) return;
  for (const name of ['busybox:1.37', 'redis:7-alpine', 'nginx:1.28-alpine'])
    await runDocker(`tag ${APP} ${name}`);
}

/** The images of the `run` example. They go with the test, since others need their absence. */
export async function tagStackStandIns() {
  if (!LAB) return;
  await tagStandIns();
  if (!(await docker('images -q portside-test-postgres')))
    await labScript('images.sh', ['node', 'postgres']);
  await docker('tag portside-test-node node:22-alpine');
  await docker('tag portside-test-postgres postgres:15');
  onTestFinished(async () => void (await docker('rmi -f node:22-alpine postgres:15')));
}

export function pathWithPortside() {
  const folder = folderWith();
  symlinkSync(CLI, join(folder, 'portside'));
  return `${folder}:${process.env.PATH}`;
}

/** A copy of the `run` example, in a folder named shop. */
export function shopFolder() {
  const folder = join(folderWith(), 'shop');
  cpSync(join(ROOT, 'compose-examples/run'), folder, { recursive: true });
  return folder;
}

/** The same, running until the test ends. */
export async function runningShop() {
  const cwd = shopFolder();
  const compose = (line: string) => must('docker', words(`compose ${line}`), { cwd });
  onTestFinished(async () => void (await compose('down -v -t 0')));
  await compose('up -d --wait');
  return cwd;
}

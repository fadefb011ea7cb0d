import { cpSync, existsSync, readFileSync, symlinkSync } from 'node:fs';
import { basename, join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { APP, LAB, labScript } from './engine';
import { CLI, docker, folderWith, ROOT, run } from './run';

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

/** Runs the `sh` blocks of a page in a copy of its folder. A `# comment` after a command is output that it must give. */
export async function runPage(
  page: string,
  env: NodeJS.ProcessEnv = {},
  enter: (cwd: string) => string[] = () => [],
) {
  const isExample = existsSync(join(ROOT, page, 'README.md'));
  const cwd = join(folderWith(), isExample ? basename(page) : '');
  if (isExample) cpSync(join(ROOT, page), cwd, { recursive: true });
  const text = readFileSync(join(ROOT, page, isExample ? 'README.md' : ''), 'utf8');
  const lines = [...text.matchAll(/```sh\n(.*?)```/gs)].flatMap(([, block]) =>
    block!.replaceAll('\\\n', '').trim().split('\n'),
  );
  const expected = lines.map((line) => / # (.*)/.exec(line)?.[1]);
  const script = lines.map((line) => `${line}\necho '<next>'`).join('\n');
  const withJobsEnded = `trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n${script}`;
  const [program, ...args] = [...enter(cwd), 'bash', '-ec', withJobsEnded];
  const { status, stdout, stderr } = await run(program, args, {
    cwd,
    env: { ...env, PATH: pathWithPortside() },
  });
  expect(status, stdout + stderr).toBe(0);
  const outputs = stdout.split('<next>');
  expect(expected.some(Boolean)).toBe(true);
  expected.forEach((wanted, index) => expect(outputs[index], lines[index]).toContain(wanted ?? ''));
}

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { uniqueName } from './engine';
import { folderWith, portside, type Options } from './run';

/** A folder for a portside.yaml, whose sessions go with the test. */
export function fileProject(cwd = folderWith()) {
  const name = uniqueName('set');
  const write = (sessions: object, file = 'portside.yaml') =>
    writeFileSync(join(cwd, file), JSON.stringify({ name, sessions }));
  onTestFinished(
    async () =>
      void (await portside('down -f -', { input: JSON.stringify({ name, sessions: {} }) })),
  );
  const actions = async (command: string, options?: Options) => {
    const { status, stdout, stderr } = await portside(`${command} --json`, { cwd, ...options });
    const steps: { name: string; action: string; error: string | null }[] = JSON.parse(stdout);
    return {
      status,
      stderr,
      steps: Object.fromEntries(
        steps.map((step) => [step.name, step.error ? 'failed' : step.action]),
      ),
    };
  };
  return { cwd, name, write, actions };
}

export const expose = (target: string, ports: string) => ({ kind: 'expose', target, ports });

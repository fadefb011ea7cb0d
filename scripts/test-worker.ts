// Runs files of engine tests until none is left. Several of these work side by side, each on an engine of
// its own, and share the files out by making a folder for each in the folder that is their argument.
import { appendFileSync, mkdirSync, readdirSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { createVitest } from 'vitest/node';

/** These go first, so that no worker is left with a long file at the end. */
const SLOWEST = [
  'keeper',
  'run-elsewhere',
  'resets',
  'run-together',
  'manual',
  'compose-day',
  'traffic',
  'stalled-commands',
  'upgrade',
  'install',
  'tcp',
  'two-engines',
  'tunnel-run',
  'filter',
  'soak',
  'haproxy',
  'expose-faults',
  'readiness',
  'forward',
  'alias',
  'expose',
  'volumes',
  'run-projects',
  'kept-address',
  'run',
  'controller',
];

const [claims = ''] = process.argv.slice(2);

function claim(name: string): boolean {
  // With `recursive`, only the call that makes the folder returns its path.
  return mkdirSync(join(claims, name), { recursive: true }) !== undefined;
}

const vitest = await createVitest('test', { watch: false, project: 'engine' });
await vitest.standalone();
const project = vitest.getProjectByName('engine');
const names = [...SLOWEST.map((name) => `${name}.test.ts`), ...readdirSync('test/engine')];
for (const name of names) {
  if (!claim(name)) continue;
  const path = join('test/engine', name);
  const specification = project.createSpecification(resolve(path));
  const { testModules, unhandledErrors } = await vitest.runTestSpecifications([specification]);
  const result = testModules.find(({ moduleId }) => moduleId === specification.moduleId);
  if (!result?.ok() || unhandledErrors.length > 0) {
    appendFileSync(join(claims, 'failed'), `${path}\n`);
    process.exitCode = 1;
  }
}
await vitest.exit();

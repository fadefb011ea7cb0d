// Runs one list of test-lists.ts on the current engine, file by file.
import { appendFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { createVitest } from 'vitest/node';
import { LISTS } from './test-lists';

const [list = ''] = process.argv.slice(2);
const names = LISTS.get(list);
if (!names)
  throw new Error(`There is no list ${list}. There are: ${[...LISTS.keys()].join(', ')}.`);
const failures = process.env.PORTSIDE_TEST_FAILURES;

const vitest = await createVitest('test', { watch: false, project: 'engine' });
await vitest.standalone();
const project = vitest.getProjectByName('engine');
const times: string[] = [];
for (const name of names) {
  const path = join('test/engine', name);
  const specification = project.createSpecification(resolve(path));
  const began = performance.now();
  const { testModules, unhandledErrors } = await vitest.runTestSpecifications([specification]);
  times.push(`${name.replace('.test.ts', '')} ${Math.round((performance.now() - began) / 1000)}`);
  const result = testModules.find(({ moduleId }) => moduleId === specification.moduleId);
  if (result?.ok() && unhandledErrors.length === 0) continue;
  process.exitCode = 1;
  const line = `${path} failed. \`npm test -- --list ${list}\` repeats its list.\n\n`;
  if (failures) appendFileSync(failures, line);
}
console.log(`Seconds for each file of the list ${list}: ${times.join(', ')}`);
await vitest.exit();

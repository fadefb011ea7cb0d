import { mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { holdings, tidyTest } from '../support/engine';
import { tagStackStandIns, tagStandIns } from '../support/examples';
import { installed } from '../support/package';
import { runPage } from '../support/pages';
import { folderWith, ROOT } from '../support/run';

for (const example of ['expose', 'debug-on-host', 'provider', 'file']) {
  tidyTest(`the ${example} example does what its README says`, async () => {
    await tagStandIns();
    const before = await holdings();
    await runPage(`compose-examples/${example}`);
    expect(await holdings()).toEqual(before);
  });
}

tidyTest('the faults example passes its own tests, which the manual quotes', async () => {
  await tagStackStandIns();
  const cwd = join(folderWith(), 'faults');
  // This stands for the example's `npm install`.
  mkdirSync(join(cwd, 'node_modules'), { recursive: true });
  symlinkSync(join(await installed(), 'node_modules/portside'), join(cwd, 'node_modules/portside'));
  symlinkSync(join(ROOT, 'node_modules/tsx'), join(cwd, 'node_modules/tsx'));
  const before = await holdings();
  await runPage('compose-examples/faults', { cwd });
  expect(await holdings()).toEqual(before);

  const [, quoted] = /```ts\n(.*?)```/s.exec(readFileSync(join(ROOT, 'docs/faults.md'), 'utf8'))!;
  const suite = readFileSync(join(cwd, 'api.test.ts'), 'utf8');
  for (const part of quoted!.split('\n\n')) expect(suite).toContain(part);
});

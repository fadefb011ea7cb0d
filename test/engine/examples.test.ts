import { expect } from 'vitest';
import { holdings, tidyTest } from '../support/engine';
import { tagStandIns } from '../support/examples';
import { runPage } from '../support/pages';

for (const example of ['expose', 'debug-on-host', 'provider', 'file']) {
  tidyTest(`the ${example} example does what its README says`, async () => {
    await tagStandIns();
    const before = await holdings();
    await runPage(`compose-examples/${example}`);
    expect(await holdings()).toEqual(before);
  });
}

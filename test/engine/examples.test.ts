import { expect } from 'vitest';
import { holdings, tidyTest } from '../support/engine';
import { runPage, tagStandIns } from '../support/examples';

for (const example of ['expose', 'debug-on-host', 'provider', 'file']) {
  tidyTest(`the ${example} example does what its README says`, async () => {
    await tagStandIns();
    const before = await holdings();
    await runPage(`compose-examples/${example}`);
    expect(await holdings()).toEqual(before);
  });
}

for (const page of ['tls', 'volumes']) {
  tidyTest(`the commands in docs/${page}.md do what it says`, async () => {
    await tagStandIns();
    const before = await holdings();
    await runPage(`docs/${page}.md`);
    expect(await holdings()).toEqual(before);
  });
}

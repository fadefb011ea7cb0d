import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { engineSocket, holdings, ownEngineTest, useSidecar } from '../support/engine';
import { runningShop, tagStackStandIns } from '../support/examples';
import { runPage } from '../support/pages';
import { apiOverSsh } from '../support/remote';
import { background, ROOT } from '../support/run';

/** The first needs two engines, and has a test of its own. The others show the project's own commands. */
const ELSEWHERE = ['hosts.md', 'architecture.md', 'performance.md'];

const pages = readdirSync(join(ROOT, 'docs'))
  .filter((name) => name.endsWith('.md') && !ELSEWHERE.includes(name))
  .map((name) => `docs/${name}`);

for (const page of ['README.md', ...pages]) {
  ownEngineTest(
    `${page} does what it shows, and leaves nothing behind`,
    async ({ onTestFinished }) => {
      await tagStackStandIns();
      const cwd = await runningShop();
      const ssh = await apiOverSsh({
        address: '127.0.0.1',
        host: `unix://${await engineSocket()}`,
      });
      ssh.trust();
      onTestFinished(() => useSidecar('musl'));
      if (page === 'docs/tls.md') await useSidecar('glibc');
      const before = await holdings();
      const visits = 'while sleep 0.3; do curl -s 127.0.0.1:8080/cart; done';
      const visitor = page === 'docs/capture.md' ? background('sh', ['-c', visits]) : undefined;
      await runPage(page, { cwd, env: { PATH: ssh.env.PATH } });
      visitor?.child.kill();
      await expect.poll(holdings).toEqual(before);
    },
    180_000,
  );
}

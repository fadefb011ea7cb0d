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

/** The requests that a page's reader would make meanwhile. */
const VISITS: Record<string, string> = {
  'README.md': 'curl -s 127.0.0.1:8080/report',
  'docs/capture.md': 'curl -s 127.0.0.1:8080/cart',
  'docs/trace.md': 'curl -s 127.0.0.1:8080/report; curl -s -X POST 127.0.0.1:8080/orders',
};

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
      const visits = VISITS[page];
      const visitor = visits
        ? background('sh', ['-c', `while sleep 0.3; do ${visits}; done`])
        : undefined;
      await runPage(page, { cwd, env: { PATH: ssh.env.PATH } });
      visitor?.child.kill();
      await expect.poll(holdings).toEqual(before);
    },
    180_000,
  );
}

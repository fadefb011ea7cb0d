import { defineConfig } from 'vitest/config';
import { failureReporter } from './scripts/failure-reporter.ts';

const DECIDING = ['controller', 'connect', 'reconcile'];
// Loading the source again for each file would take longer than the tests.
const QUICK = { isolate: false, testTimeout: 60_000 };
const FAILURES = process.env.PORTSIDE_TEST_FAILURES;

export default defineConfig({
  test: {
    ...(FAILURES && { reporters: ['default', failureReporter(FAILURES)] }),
    coverage: {
      include: DECIDING.map((folder) => `src/${folder}/**`),
      exclude: ['**/*.py'],
      reporter: ['text-summary'],
      thresholds: Object.fromEntries(DECIDING.map((folder) => [`src/${folder}/**`, { lines: 70 }])),
    },
    projects: [
      { test: { name: 'unit', include: ['test/unit/*.test.ts'], ...QUICK } },
      {
        test: {
          name: 'unit: decisions',
          include: ['test/unit/decisions/*.test.ts'],
          setupFiles: ['test/support/without-docker.ts'],
          ...QUICK,
        },
      },
      {
        test: {
          name: 'engine',
          include: ['test/engine/*.test.ts'],
          setupFiles: ['test/support/engine-setup.ts'],
          tags: [
            { name: 'docker-20', description: 'Also runs on Docker 20.10.' },
            { name: 'remapped', description: 'Also runs under userns-remap.' },
          ],
          // The tests of one run share an engine, and compare all that it holds before and after.
          fileParallelism: false,
          sequence: { groupOrder: 1 },
          testTimeout: 120_000,
          hookTimeout: 120_000,
          expect: { poll: { timeout: 30_000, interval: 250 } },
        },
      },
    ],
  },
});

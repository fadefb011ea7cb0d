// Writes down why each test failed. Several runs print side by side, so a failure is hard to find in
// their output, and test.sh repeats this file at the end.
import { appendFileSync } from 'node:fs';
import { relative } from 'node:path';
import type { Reporter, SerializedError, TestModule } from 'vitest/node';

function describe(where: string, { message, stack, diff }: SerializedError): string {
  const frames = (stack ?? '').split('\n').filter((line) => /^\s+at .*\/test\//.test(line));
  const difference = typeof diff === 'string' ? [diff.slice(0, 1000)] : [];
  const engine = process.env.ENGINE ? ` (ENGINE=${process.env.ENGINE})` : '';
  return [where + engine, message.slice(0, 1000), ...difference, ...frames, '\n'].join('\n');
}

function failuresIn(module: TestModule): string[] {
  const file = relative('.', module.moduleId);
  const ofHooks = [module, ...module.children.allSuites()].flatMap((each) => each.errors());
  const ofTests = [...module.children.allTests('failed')].flatMap((test) =>
    (test.result().errors ?? []).map((error) => describe(`${file}: ${test.fullName}`, error)),
  );
  return [...ofHooks.map((error) => describe(file, error)), ...ofTests];
}

export function failureReporter(path: string): Reporter {
  return {
    onTestRunEnd(modules, unhandled): void {
      const failures = [
        ...modules.flatMap(failuresIn),
        ...unhandled.map((error) => describe('An error outside any test', error)),
      ];
      appendFileSync(path, failures.join(''));
    },
  };
}

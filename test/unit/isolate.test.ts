import { expect, test } from 'vitest';
import { overrideFor } from '../../src/isolate/override';
import { nameFor } from '../../src/isolate/project-name';
import { stillShared } from '../../src/isolate/shared';
import { composeLabels, running } from '../support/snapshot';

test('a project with nothing fixed gets only its name', () => {
  const model = {
    name: 'shop',
    services: { web: { ports: [{ mode: 'ingress', target: 80 }], networks: { default: null } } },
    networks: { default: { name: 'shop_default' }, outer: { name: 'proxy', external: true } },
  };
  expect([overrideFor(model, 'shop'), stillShared(model)]).toEqual(['name: shop\n', []]);
});

test("a user's text stays text for Compose", () => {
  const model = {
    name: 'a',
    services: { no: { ports: [{ published: '1', target: 1, name: '$x: #' }] } },
  };
  expect(overrideFor(model, '010')).toMatch(
    /^name: "010"\nservices:\n {2}"no":[^]*name: "\$\$x: #"/,
  );
});

test('a checkout keeps a name that no other folder has', () => {
  const started = (project: string, folder: string) =>
    running(project, null, null, {
      labels: {
        ...composeLabels(project, 'web'),
        'com.docker.compose.project.working_dir': folder,
      },
    }).container;
  const folder = '/code/My.Shop';
  const others = [started('myshop', '/other'), started('code-myshop', '/third')];
  expect(nameFor(folder, undefined, [started('myshop', folder)])).toBe('myshop');
  expect(nameFor(folder, 'feature', [])).toBe('feature');
  expect(nameFor(folder, undefined, others.slice(0, 1))).toBe('code-myshop');
  expect(nameFor(folder, undefined, others)).toMatch(/^myshop-[\da-f]{6}$/);
});

import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/run';

test("the architecture's table of folders has the order that lint holds", async () => {
  const { LAYERS } = (await import(join(ROOT, '.dependency-cruiser.js'))) as { LAYERS: string[] };
  const page = readFileSync(join(ROOT, 'docs/architecture.md'), 'utf8');
  const section = page.split('## The folders')[1]!.split('\n## ')[0]!;
  const firstCells = [...section.matchAll(/^\| (`[^|]*)\|/gm)].map(([, cell]) => cell!);
  const listed = firstCells.flatMap((cell) => cell.match(/[\w./-]+/g) ?? []);

  const facades = ['operator.ts', 'portside.ts'];
  const held = LAYERS.flatMap((layer) => (layer === '(portside|operator).ts' ? facades : layer));
  expect(listed).toEqual(held.reverse());
});

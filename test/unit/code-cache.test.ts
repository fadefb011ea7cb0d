import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { CLI, folderWith, must } from '../support/run';

// V8 crashes on a cache that another build of Node has made, so these tests watch what it is offered.
const WATCHER = `
const vm = require('node:vm');
vm.Script = class extends vm.Script {
  constructor(source, options) {
    super(source, options);
    console.log(options.cachedData ? (this.cachedDataRejected ? 'rejected' : 'used') : 'not offered');
  }
};`;

async function cacheUnder(node: string, ...flags: string[]) {
  const watcher = join(folderWith({ 'watcher.cjs': WATCHER }), 'watcher.cjs');
  const output = await must(node, [...flags, '--require', watcher, CLI, '--help']);
  expect(output).toContain('Usage: portside');
  return output.split('\n')[0];
}

test('the Node that built the command starts it from the code cache', async () => {
  expect(await cacheUnder(process.execPath)).toBe('used');
});

test('another Node is not offered the cache', async () => {
  const other = join(folderWith(), 'node');
  copyFileSync(process.execPath, other);
  expect(await cacheUnder(other)).toBe('not offered');
});

test('the same Node with fewer features of the CPU is not offered the cache', async () => {
  expect(await cacheUnder(process.execPath, '--no-enable-avx')).toBe('not offered');
});

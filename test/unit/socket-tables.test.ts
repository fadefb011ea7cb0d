// /proc/net/tcp repeats a row if a socket is added while it is read.
import { expect, test } from 'vitest';
import { parseConnections } from '../../src/resets/connections';
import { luaSidecar, testWith } from '../support/lua';

const ROWS = ['9C40', '9C41', '9C41'].map(
  (port) => `0200000A:0050 0300000A:${port} 01 00000000:00000000`,
);

test('Portside takes a repeated row for one connection', () => {
  const connections = parseConnections(ROWS.map((row) => `${row} 7 0`));
  expect(connections.map(({ remote }) => remote.port)).toEqual([40_000, 40_001]);
});

testWith(['luajit'], 'a sidecar takes a repeated row for one connection', async () => {
  const table = ROWS.map((row, index) => `${index}: ${row}`).join('\n');
  const printed = await luaSidecar().evaluate(`
    require('system').read = function(path) return path == '/proc/net/tcp' and [[${table}]] or '' end
    for _, each in ipairs((require 'tcp_table'())) do print(each.remote_port) end`);
  expect(printed).toBe('40000\n40001');
});

// trace-load.mjs SECONDS: opens 100 connections, and waits for a line. Each then makes 100 calls a second.
import mysql from 'mysql2/promise';
import { once } from 'node:events';
import { connect } from 'node:net';
import { performance } from 'node:perf_hooks';
import { argv, exit, stdin, stdout } from 'node:process';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';

const PAUSE_MS = 10;

/** HTTP and Redis get by with no driver, which leaves more of the machine to the servers and the trace. */
function plain(host, port, request) {
  const socket = connect({ host, port, noDelay: true });
  let onAnswer;
  socket.on('data', () => onAnswer());
  return (n) => new Promise((resolve) => ((onAnswer = resolve), socket.write(request(n))));
}

async function postgres() {
  const client = new pg.Client({ host: 'db', user: 'postgres' });
  await client.connect();
  return (n) => client.query('select $1::int', [n]);
}

async function maria() {
  const client = await mysql.createConnection({ host: 'maria', user: 'shop', password: 'shop' });
  return (n) => client.query(`select ${n}`);
}

const many = (length, open) => Array.from({ length }, open);
const callers = await Promise.all([
  ...many(30, () => plain('web', 80, (n) => `GET /items/${n} HTTP/1.1\r\nHost: web\r\n\r\n`)),
  ...many(40, () => plain('cache', 6379, (n) => `*2\r\n$3\r\nGET\r\n$6\r\n${100_000 + n}\r\n`)),
  ...many(20, postgres),
  ...many(10, maria),
]);
stdout.write('open\n');
await once(stdin, 'data');

const rounds = (1000 * Number(argv[2])) / PAUSE_MS;
const start = performance.now();
for (let round = 0; round < rounds; round++) {
  await Promise.all(callers.map((call) => call(round)));
  const early = start + PAUSE_MS * (round + 1) - performance.now();
  if (early > 0) await sleep(early);
}
const seconds = (performance.now() - start) / 1000;
stdout.write(`${JSON.stringify({ calls: rounds * callers.length, seconds })}\n`, () => exit());

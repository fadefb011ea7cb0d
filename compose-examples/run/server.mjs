// An API that reads PostgreSQL and Redis. It has its own small clients, so there is nothing to install.
import { Buffer } from 'node:buffer';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { env } from 'node:process';
import { buffer } from 'node:stream/consumers';
import { URL } from 'node:url';

function message(type, text) {
  const length = Buffer.alloc(4);
  length.writeInt32BE(Buffer.byteLength(text) + 5);
  return Buffer.concat([Buffer.from(type), length, Buffer.from(`${text}\0`)]);
}

/** Runs a statement of one column, and returns its rows. */
async function query(statement) {
  const { hostname, port, username, pathname } = new URL(env.DATABASE_URL);
  const socket = connect(port || 5432, hostname);
  socket.write(message('', `\0\x03\0\0user\0${username}\0database\0${pathname.slice(1)}\0`));
  socket.write(message('p', readFileSync(env.DATABASE_PASSWORD_FILE, 'utf8').trim()));
  socket.write(message('Q', statement));
  socket.write('X\0\0\0\x04');
  const rows = [];
  for (let rest = await buffer(socket); rest.length > 0;) {
    const text = rest.toString('latin1', 0, 1 + rest.readInt32BE(1));
    if (text[0] === 'E') throw new Error(`PostgreSQL refused: ${/\0M([^\0]*)/.exec(text)[1]}`);
    if (text[0] === 'D') rows.push(text.slice(11));
    if (text[0] === 'C') return rows;
    rest = rest.subarray(text.length);
  }
  throw new Error('PostgreSQL gave no answer');
}

async function countVisit() {
  const socket = connect(env.REDIS_PORT, env.REDIS_HOST);
  socket.write('INCR visits\r\n');
  const [answer] = await Promise.race([once(socket, 'data'), once(socket, 'end')]);
  socket.end();
  return answer.toString().slice(1).trim();
}

async function greet() {
  const where = existsSync('/app/server.mjs') ? 'in its container' : 'on the host';
  const [[answer], visits] = await Promise.all([query('select 6 * 7'), countVisit()]);
  return `api ${where}: PostgreSQL says ${answer}, Redis counts ${visits}`;
}

// These two have faults for `portside trace` to find.
async function report() {
  const prices = [];
  for (const id of await query('select id from products')) {
    prices.push(...(await query(`select price from products where id = ${id}`)));
  }
  return `${await query('select total from sales')} sold, at prices of ${prices.join(', ')}`;
}

async function order() {
  await query("insert into orders (product, nots) values (1, 'a gift')");
  return 'ordered';
}

const routes = { 'GET /report': report, 'POST /orders': order };
createServer(({ method, url }, response) =>
  (routes[`${method} ${url}`] ?? greet)().then(
    (answer) => response.end(`${answer}\n`),
    (error) => response.writeHead(502).end(`${error.message}\n`),
  ),
).listen(env.PORT);

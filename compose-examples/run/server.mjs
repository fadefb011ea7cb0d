// An API that reads PostgreSQL and Redis. It has its own small clients, so there is nothing to install.
import { Buffer } from 'node:buffer';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { env } from 'node:process';
import { URL } from 'node:url';

function message(type, text) {
  const length = Buffer.alloc(4);
  length.writeInt32BE(Buffer.byteLength(text) + 5);
  return Buffer.concat([Buffer.from(type), length, Buffer.from(`${text}\0`)]);
}

async function askPostgres() {
  const { hostname, port, username, pathname } = new URL(env.DATABASE_URL);
  const socket = connect(port || 5432, hostname);
  socket.write(message('', `\0\x03\0\0user\0${username}\0database\0${pathname.slice(1)}\0`));
  socket.write(message('p', readFileSync(env.DATABASE_PASSWORD_FILE, 'utf8').trim()));
  socket.write(message('Q', "select 'PostgreSQL says ' || 6 * 7"));
  let answer = '';
  for await (const chunk of socket) {
    const [row] = /PostgreSQL says \d+/.exec((answer += chunk)) ?? [];
    if (row) return row;
  }
  throw new Error(`PostgreSQL refused: ${answer}`);
}

async function askRedis() {
  const socket = connect(env.REDIS_PORT, env.REDIS_HOST);
  socket.write('INCR visits\r\n');
  const [answer] = await Promise.race([once(socket, 'data'), once(socket, 'end')]);
  socket.end();
  return `Redis counts ${answer.toString().slice(1).trim()}`;
}

const where = existsSync('/app/server.mjs') ? 'in its container' : 'on the host';
createServer((_, response) =>
  Promise.all([askPostgres(), askRedis()]).then(
    (answers) => response.end(`api ${where}: ${answers.join(', ')}\n`),
    (error) => response.writeHead(502).end(`${error.message}\n`),
  ),
).listen(env.PORT);

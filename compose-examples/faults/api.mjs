// An API that needs `prices`, and can do without `cache`. It waits 2 s for either, and retries an error twice.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { connect } from 'node:net';

const { AbortSignal, fetch } = globalThis;
const TIMEOUT_MS = 2000;

async function readPrice(retries = 2) {
  const answer = await fetch('http://prices/price', { signal: AbortSignal.timeout(TIMEOUT_MS) });
  const text = await answer.text();
  if (answer.ok) return Number(text);
  if (retries > 0) return readPrice(retries - 1);
  throw new Error(`prices answered ${answer.status}`);
}

async function countVisit() {
  const socket = connect({ host: 'cache', port: 6379, signal: AbortSignal.timeout(TIMEOUT_MS) });
  socket.end('INCR visits\r\n');
  const [answer] = await once(socket, 'data');
  return Number(answer.toString().slice(1));
}

createServer(async (_, response) => {
  try {
    const [price, visits] = await Promise.all([readPrice(), countVisit().catch(() => null)]);
    response.end(JSON.stringify({ price, visits }));
  } catch (error) {
    response.writeHead(error.name === 'TimeoutError' ? 504 : 502).end(error.message);
  }
}).listen(3000);

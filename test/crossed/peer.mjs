// peer.mjs NAME HUB PORT...: every server and client of the crossed test, in a container or as a command.
//
// The peer answers HTTP on its ports with its name, and calls whatever the test asks for over the Unix socket HUB.
// A held connection begins as an HTTP upgrade, so that a filter can route it, and then carries numbered lines.
// Each end writes `end` before it closes, also on SIGTERM. So a clean close without that mark is someone else's.
import { Resolver } from 'node:dns/promises';
import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { connect } from 'node:net';
import process from 'node:process';
import { createInterface } from 'node:readline';
import { clearTimeout, setInterval, setTimeout } from 'node:timers';

const [name, hubPath, ...ports] = process.argv.slice(2);
const TICK_MS = 250;
const CONNECT_MS = 2000;
const FAREWELL_MS = 2000;
const UPGRADE = { connection: 'upgrade', upgrade: 'crossed' };
/** The end that writes a line at each tick. A ping's server answers each line. */
const SPEAKER = { ping: 'client', download: 'server', upload: 'client' };

const ends = new Set();
let heard = [];
let isLeaving = false;

function attend(socket, head, { id, side, mode, length }) {
  const speaks = SPEAKER[mode] === side;
  let [sent, received, rest, hasMark, hasFinished] = [0, 0, '', false, false];
  const say = () => !hasFinished && socket.writable && socket.write(`${sent++} ${Date.now()}\n`);
  const finish = () => {
    if (hasFinished || !socket.writable) return;
    hasFinished = true;
    socket.write(`end ${sent}\n`);
    tell({ type: 'finished', id, side });
  };
  const end = { finish, tick: () => speaks && (sent < length ? say() : finish()) };
  const close = (how) => {
    if (!ends.delete(end)) return;
    tell({ type: 'closed', id, side, how });
    if (how !== 'whole') socket.destroy();
    exitIfDone();
  };
  const read = (line) => {
    const [first, second] = line.split(' ');
    hasMark = first === 'end';
    if (Number(hasMark ? second : first) !== received++) return close('garbled');
    if (hasMark) return void (finish(), socket.end());
    heard.push({ id, side, sentAt: Number(second) });
    if (mode === 'ping' && !speaks) say();
  };
  const take = (chunk) => {
    const lines = (rest + chunk).split('\n');
    rest = lines.pop();
    lines.forEach(read);
  };
  // Linux gives EPIPE for a reset that follows a clean close, and ECONNRESET for one that does not.
  const closeAfter = (error) => close(!error || error.code === 'EPIPE' ? 'cut' : 'reset');
  ends.add(end);
  socket.allowHalfOpen = true;
  socket.setNoDelay().on('data', take);
  socket.on('error', (error) => (hasMark ? close('whole') : closeAfter(error)));
  socket.on('end', () => {
    if (hasMark) close('whole');
    // Node reports a reset that comes together with data as a clean end. A write tells the two apart.
    else socket.write('', closeAfter);
  });
  tell({ type: 'opened', id, side, listens: mode === 'ping' || !speaks });
  take(head);
  if (isLeaving) finish();
}

function serve(port) {
  const place = `${name} on ${port}`;
  const server = createServer((_, response) => response.setHeader('x-place', place).end());
  return server.listen(port).on('upgrade', ({ url }, socket, head) => {
    const [, id, mode, length] = url.split('/');
    const headers = Object.entries({ ...UPGRADE, 'x-place': place }).map((each) => each.join(': '));
    socket.write(['HTTP/1.1 101 Switching Protocols', ...headers, '', ''].join('\r\n'));
    attend(socket, head, { id: Number(id), side: 'server', mode, length: Number(length) });
  });
}

/** The hosts and port of `NAME:PORT` or `$VARIABLE`. In a container, a name gives every replica's address. */
async function locate(address) {
  const [host, port] = (address[0] === '$' ? process.env[address.slice(1)] : address).split(':');
  if (!name.endsWith('container')) return [{ host, port }];
  const found = await new Resolver({ timeout: 1000, tries: 2 }).resolve4(host);
  return found.map((each) => ({ host: each, port }));
}

/** Without Portside too, nothing answers at the address of a container that has gone. So connecting has a deadline. */
function call(options, onConnect) {
  const asking = request({ ...options, agent: false }).end();
  const timer = setTimeout(() => asking.destroy(new Error('no connection')), CONNECT_MS);
  asking.on('socket', (socket) => socket.on('connect', () => (clearTimeout(timer), onConnect?.())));
  return asking;
}

const ORDERS = {
  finish: () => ends.forEach((end) => end.finish()),
  /** Says who answers at each of an address's hosts. */
  async ask({ id, address, headers, path, patienceMs }) {
    const askOne = async (where) => {
      const asking = call({ ...where, headers, path, timeout: patienceMs });
      asking.on('timeout', () => asking.destroy(new Error('no answer')));
      const [response] = await once(asking, 'response');
      return response.resume().headers['x-place'] ?? `status ${response.statusCode}`;
    };
    const places = await locate(address).then(
      (all) => Promise.all(all.map((where) => askOne(where).catch(String))),
      (error) => [String(error)],
    );
    tell({ type: 'answer', id, places });
  },
  async hold({ id, address, headers, mode, length }) {
    const side = 'client';
    const refused = () => tell({ type: 'closed', id, side, how: 'refused' });
    const all = await locate(address).catch(() => []);
    if (all.length === 0 || isLeaving) return refused();
    const path = `/${id}/${mode}/${length}`;
    const options = { ...all[id % all.length], path, headers: { ...headers, ...UPGRADE } };
    call(options, () => tell({ type: 'opened', id, side, listens: true }))
      .on('error', refused)
      .on('response', (response) => (response.resume(), refused()))
      .on('upgrade', (response, socket, head) => {
        tell({ type: 'greeted', id, place: response.headers['x-place'] });
        attend(socket, head, { id, side, mode, length });
      });
  },
};

const servers = ports.map(serve);
await Promise.all(servers.map((server) => once(server, 'listening')));

const hub = connect(hubPath).on('close', () => process.exit());
const tell = (message) => hub.writable && hub.write(`${JSON.stringify(message)}\n`);
const exit = () => hub.end(() => process.exit());
const exitIfDone = () => isLeaving && ends.size === 0 && exit();

process.on('SIGTERM', () => {
  isLeaving = true;
  for (const server of servers) server.close();
  ORDERS.finish();
  setTimeout(exit, FAREWELL_MS);
  exitIfDone();
});
createInterface(hub)
  .on('error', () => undefined)
  .on('line', (line) => {
    const order = JSON.parse(line);
    void ORDERS[order.type](order);
  });
setInterval(() => {
  for (const end of ends) end.tick();
  if (heard.length > 0) tell({ type: 'heard', heard });
  heard = [];
}, TICK_MS);
tell({ type: 'hello', name, pid: process.pid });

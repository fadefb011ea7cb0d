// The splitter's HTTP/1 side and its rules, between real sockets on loopback.
import fc from 'fast-check';
import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import * as http from 'node:http';
import * as http2 from 'node:http2';
import { connect, type AddressInfo } from 'node:net';
import { join } from 'node:path';
import { text as textOf } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished } from 'vitest';
import { parseHeaders, parsePaths, type Filter } from '../../src/model/filter';
import { patternOf } from '../../src/relays/filter/pattern';
import { luaSidecar, testWith } from '../support/lua';
import { answer, get, MARK, post, rawCaller, rawServer } from '../support/raw-http';
import { exchange, freePort } from '../support/traffic';
import { tcpServer } from '../support/tunnel';

const test = (name: string, body: () => Promise<void>) => testWith(['luajit'], name, body);

const FIXTURE = '../../test/fixtures/split-port.lua';

/** A match and a rule, in Lua. */
const matching = (filter: Filter) => `require('match_pattern')([==[${patternOf(filter)}]==])`;
const rule = (match: string, action: string, value: number) =>
  `{ match = ${match}, action = '${action}', value = ${value} }`;

async function splitterBetween(container: number, mine: number, filter: Filter) {
  const port = await freePort();
  const args = [port, container, `{ ${rule(matching(filter), 'relay', mine)} }`].map(String);
  const running = await luaSidecar().start(FIXTURE, ...args);
  return { port, running };
}

async function split(filter: Filter = { header: ['x-dev: one'] }) {
  const [container, mine] = [await rawServer(), await rawServer()];
  const { port, running } = await splitterBetween(container.port, mine.port, filter);
  const call = (text: string) => {
    const caller = rawCaller(port);
    caller.send(text);
    return caller;
  };
  /** A new caller, whose request has reached the server as it was sent. */
  const reach = async (server: typeof mine, request: string) => {
    const [caller, peer] = [call(request), await server.next()];
    await peer.gets(request);
    return [caller, peer] as const;
  };
  /** Checks that a request goes to a server that did not have the one before, and is answered. */
  const turn = async (caller: ReturnType<typeof call>, server: typeof mine, request: string) => {
    caller.send(request);
    const peer = await server.next();
    await peer.gets(request);
    peer.send(answer('ok'));
    await caller.gets(answer('ok'));
  };
  return { container, mine, running, call, reach, turn };
}

const withBody = (headers: string, body: string) => `POST / HTTP/1.1\r\n${headers}\r\n${body}`;
const CHUNKED = 'Transfer-Encoding: chunked\r\n';

const oddRequests = (mark: string) => [
  `QUERY / HTTP/1.1\r\n${mark}\r\n`,
  `m-search * HTTP/1.1\r\n${mark}\r\n`,
  `GET /caf\xc3\xa0\xff?\x01 HTTP/1.1\r\n${mark}\r\n`,
  `GET http://elsewhere/ HTTP/1.1\r\nHost: app\r\n${mark}\r\n`,
  `GET / HTTP/1.0\r\nConnection: Keep-Alive\r\n${mark}\r\n`,
  `GET / HTTP/1.1\nHost: app\n${mark}\n`,
  get(`Host: app\r\n${mark}`),
  get(`Cookie: ${'x'.repeat(300_000)}\r\n${mark}`),
  get('a: b\r\n'.repeat(5000) + mark),
  get(`Folded: a\r\n\tb\r\n${mark}`),
  get(`A Name : \0\r\nno colon\r\n: empty\r\n${mark}`),
  withBody(`${mark}Content-Length: 2\r\ncontent-length: 2\r\n`, '{}'),
  withBody(`${mark}Content-Length: ${get(MARK).length}\r\n`, get(MARK)),
  withBody(`${mark}Transfer-Encoding: gzip, Chunked\r\n`, 'A;x=1\r\n0123456789\r\n0\r\n\r\n'),
  withBody(mark + CHUNKED, '1 \na\n000\r\nTrailer: 1\r\n\r\n'),
];

test('a new splitter does not begin with the source port of the one before it', async () => {
  // On a machine with reserved ports, the kernel would pick them all.
  const printFirstPort = `local system = require 'system'
    local read, make_address = system.read, system.make_address
    system.read = function(path) return not path:find 'reserved' and read(path) or nil end
    system.make_address = function(ip, port) print(port) return make_address(ip, port) end
    require 'dial'(make_address(system.parse_ip '127.0.0.1', ${await freePort()}))`;
  const first = await luaSidecar().evaluate(printFirstPort);
  await sleep(20);
  expect(first).toMatch(/^\d+$/);
  expect(await luaSidecar().evaluate(printFirstPort)).not.toBe(first);
});

test('odd requests pass unchanged, first or later, and the next one is judged again', async () => {
  const { container, mine, call, turn } = await split();
  for (const [mark, server, otherMark, other] of [
    ['', container, MARK, mine],
    [MARK, mine, '', container],
  ] as const) {
    for (const request of oddRequests(mark)) {
      const caller = call('');
      for (let round = 0; round < 2; round++) {
        await turn(caller, server, request);
        await turn(caller, other, get(otherMark));
      }
    }
  }
});

test('a request with no single meaning goes to the container, first or later', async () => {
  const { container, mine, call, turn } = await split();
  for (const request of [
    get(`Host: other\r\n${MARK}`),
    get(`Cookie: ${'x'.repeat(1_100_000)}\r\n${MARK}`),
    withBody(`${MARK}Transfer-Encoding: identity\r\n`, 'body'),
    withBody(`${MARK}${CHUNKED}Content-Length: 1\r\n`, '0\r\n\r\n'),
    withBody(`${MARK}Content-Length: 1\r\nContent-Length: 2\r\n`, '{}'),
    withBody(`${MARK}Content-Length: +2\r\n`, '{}'),
    `GET /a b HTTP/1.1\r\n${MARK}\r\n`,
    `GET / HTTP/1.2\r\n${MARK}\r\n`,
    'GET /\r\n',
    '\x16\x03\x01',
  ]) {
    await turn(call(''), container, request);
    const caller = call('');
    await turn(caller, mine, get(MARK));
    await turn(caller, container, request);
  }
});

test('odd answers pass unchanged, and the next request is judged again', async () => {
  const { container, mine, reach, turn } = await split();
  for (const [request, reply] of [
    [get(), 'HTTP/1.1 200\nA Name: \xff\nFolded: a\n b\nContent-Length: 2\n\nok'],
    [get(), `HTTP/1.1 999 Odd\r\nBig: ${'x'.repeat(300_000)}\r\nContent-Length: 0\r\n\r\n`],
    [
      get(),
      'HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n1\r\na\r\n0\r\nT: 1\r\n\r\n',
    ],
    [get(), `HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Hints\r\n\r\n${answer('ok')}\r\n`],
    [get(), 'HTTP/1.1 304 Not Modified\r\nContent-Length: 9\r\n\r\n'],
    [get(), 'HTTP/1.1 204 No Content\r\n\r\n'],
    [get().replace('GET', 'HEAD'), `HTTP/1.1 200 OK\r\n${CHUNKED}\r\n`],
    [get('Upgrade: websocket\r\n'), answer('declined')],
  ] as const) {
    const [caller, server] = await reach(container, request);
    server.send(reply);
    await caller.gets(reply);
    await turn(caller, mine, get(MARK));
  }
  for (const reply of [
    'no head',
    'ICY 200 OK\r\n\r\n',
    'HTTP/1.1 200 OK\r\nContent-Length: x\r\n\r\na',
  ]) {
    const [caller, server] = await reach(container, get());
    server.send(reply);
    await caller.gets(reply);
    server.socket.end();
    await caller.ends('closed');
  }
});

test('each byte of a body passes on before the next is sent, also after 100 Continue', async () => {
  const { container, reach } = await split();
  const [caller, server] = await reach(
    container,
    withBody(`Expect: 100-continue\r\n${CHUNKED}`, ''),
  );
  for (const head of ['HTTP/1.1 100 Continue\r\n\r\n', `HTTP/1.1 200 OK\r\n${CHUNKED}\r\n`]) {
    server.send(head);
    await caller.gets(head);
  }
  for (const piece of ['2\r\na', 'b', '\r\n', '0\r\n\r\n']) {
    caller.send(piece);
    await server.gets(piece);
    server.send(piece);
    await caller.gets(piece);
  }
});

test('pipelined requests before a half-close are all answered, in order', async () => {
  const { container, mine, call } = await split();
  const caller = call(`${post()}\r\n${post()}${post(MARK)}${post()}`);
  caller.socket.end();
  const first = await container.next();
  await first.gets(post() + post());
  first.send(answer('1') + answer('2'));
  const second = await mine.next();
  await second.gets(post(MARK));
  second.send(answer('3'));
  const third = await container.next();
  await third.gets(post());
  await third.ends('closed');
  third.socket.end(answer('4'));
  await caller.gets(['1', '2', '3', '4'].map(answer).join(''));
  await caller.ends('closed');
});

test('no server is offered an upgrade to HTTP/2, and other upgrades stay with their server', async () => {
  const { container, mine, call, reach } = await split();
  for (const [offer, kept] of [
    ['Upgrade: h2c\r\n', ''],
    ['UPGRADE: H2C-14,\r\n h2\r\n', ''],
    ['Upgrade: other\r\nUpgrade: h2c\r\n', 'upgrade: other\r\n'],
  ] as const) {
    call(get(MARK + offer));
    await (await mine.next()).gets(get(MARK + kept));
    call(get(offer));
    await (await container.next()).gets(get(kept));
  }
  for (const [request, reply] of [
    [get(`${MARK}Upgrade: websocket\r\n`), 'HTTP/1.1 101 Switching\r\n\r\n'],
    [`CONNECT db:1 HTTP/1.1\r\n${MARK}\r\n`, 'HTTP/1.1 200 OK\r\n\r\n'],
  ] as const) {
    const [caller, server] = await reach(mine, request);
    caller.send(get());
    server.send(reply);
    await caller.gets(reply);
    await server.gets(get());
  }
});

test('an answer that is cut short ends in a reset', async () => {
  const { container, mine, running, reach } = await split();
  const unframed = 'HTTP/1.1 200 OK\r\n\r\npart';
  const framed = [answer('whole').slice(0, -1), `HTTP/1.1 200 OK\r\n${CHUNKED}\r\n1\r\na\r\n`];
  for (const [parts, end] of [
    [framed, 'end'],
    [[...framed, unframed], 'resetAndDestroy'],
  ] as const) {
    for (const part of parts) {
      const [caller, server] = await reach(mine, get(MARK));
      server.send(part);
      await caller.gets(part);
      server.socket[end]();
      await caller.ends('reset');
    }
  }
  const [leaving, left] = await reach(container, withBody(CHUNKED, '1\r\na\r\n'));
  leaving.socket.resetAndDestroy();
  await left.ends('reset');

  const [caller, server] = await reach(container, get());
  server.send(unframed);
  await caller.gets(unframed);
  running.child.kill('SIGKILL');
  await Promise.all([caller.ends('reset'), server.ends('reset')]);
});

test('a process that ends between requests costs no caller its connection, and one that does not answer gives 502 or 503', async () => {
  const { container, mine, call, reach, turn } = await split();
  const failure = (status: string) =>
    `HTTP/1.1 ${status}\r\ncontent-type: text/plain\r\ncontent-length: ${status.length + 1}\r\nconnection: close\r\n\r\n${status}\n`;
  const [caller, server] = await reach(mine, get(MARK));
  server.socket.end(answer('mine'));
  await caller.gets(answer('mine'));
  await server.ends('closed');
  await turn(caller, container, get());

  caller.send(get(MARK));
  const silent = await mine.next();
  await silent.gets(get(MARK));
  silent.socket.resetAndDestroy();
  await caller.gets(failure('502 Bad Gateway'));
  await caller.ends('closed');

  mine.close();
  const refused = call(withBody(`${MARK}Content-Length: 5000000\r\n`, 'x'.repeat(5_000_000)));
  await refused.gets(failure('503 Service Unavailable'));
  await refused.ends('closed');
});

test('a caller that is silent at first meets the container, and its request is still judged', async () => {
  const { container, mine, call, turn } = await split();
  const late = call('');
  await container.next();
  await turn(late, mine, get(MARK));

  const [greeted, server] = [call(''), await container.next()];
  server.send('220 hello\r\n');
  await greeted.gets('220 hello\r\n');
  greeted.send(get(MARK));
  await server.gets(get(MARK));
  await turn(call(''), container, 'PING');
});

test('a large stream passes whole in both directions while its reader stalls', async () => {
  const echo = await tcpServer((socket) => void sleep(200).then(() => socket.pipe(socket)));
  const { port } = await splitterBetween(echo.port, 9, { path: ['/mine'] });
  const body = randomBytes(30_000_000);
  const sent = Buffer.concat([
    Buffer.from(withBody(`Content-Length: ${body.length}\r\n`, '')),
    body,
  ]);
  expect((await exchange(port, sent)).equals(sent)).toBe(true);
});

test('a path is found in every form of a target', async () => {
  const { container, mine, call, turn } = await split({ path: ['/v2'] });
  for (const path of ['/v2', '/v2?a', '/v2/a', 'http://app:80/v2?a'])
    await turn(call(''), mine, get('', path));
  for (const path of ['/v20', '/?/v2', 'http://v2', 'http://app?/v2', '*'])
    await turn(call(''), container, get('', path));
});

test('Lua reads a pattern as a regular expression does', async () => {
  const text = fc.string({ unit: fc.constantFrom(...'a=,; %.-]|(é'), maxLength: 3 });
  const name = fc.constantFrom('baggage', 'tracestate', 'cookie', 'x-dev');
  const samples = fc.sample(fc.tuple(name, text, text, text, text, text), {
    seed: 1,
    numRuns: 2000,
  });
  const cases = samples.map(([header, value, before, after, path, rest], index) => {
    const prefix = `/${path.replace(/[ é]/g, '')}`;
    const filter = {
      header: parseHeaders([`${header}: k${value}`]),
      path: parsePaths(['/other', prefix]),
    };
    const sent = index % 3 ? `${before}k${value}${after}` : `k${value}`.trim();
    const subject = `${prefix}${index % 5 ? '' : rest}\r\n${header}: ${sent}\r\n\r\n`;
    return [patternOf(filter), Buffer.from(subject).toString('latin1')] as const;
  });
  const lua = luaSidecar();
  const file = join(lua.folder, 'cases');
  writeFileSync(file, cases.flat().join('\0') + '\0', 'latin1');
  const found = await lua.evaluate(`
    for pattern, subject in require('system').read('${file}'):gmatch '(%Z+)%z(%Z+)%z' do
      io.write(require('matcher').compile(pattern)(subject) and 'y' or 'n')
    end`);
  const wanted = cases.map(([pattern, subject]) => (new RegExp(pattern).test(subject) ? 'y' : 'n'));
  expect(found).toBe(wanted.join(''));
  expect(new Set(wanted).size).toBe(2);
});

test('the splitter outlasts a process that answers and closes before it has read a request', async () => {
  const canned = spawn('python3', ['-u', 'test/fixtures/canned-server.py', answer('ok')]);
  onTestFinished(() => void canned.kill());
  const [line] = await once(canned.stdout, 'data');
  const container = await rawServer();
  const { port } = await splitterBetween(container.port, Number(line), { header: ['x-dev: one'] });
  for (let count = 0; count < 500; count++) {
    const socket = connect(port, '127.0.0.1').on('error', () => undefined);
    socket.end(get(MARK));
    await new Promise((closed) => socket.resume().on('close', closed));
  }
  rawCaller(port).send(get());
  await (await container.next()).gets(get());
});

/** An action that leaves the request to the next one. */
const TAG_ACTION = `
local tag = {}

tag.haproxy = [[
  http-request set-var(txn.tag) var(txn.head),map_reg(%map%)
  http-request set-header x-tag %[var(txn.tag)] if { var(txn.tag) -m found }
]]

function tag.handle(request, _, value)
  request:set('x-tag', value)
  return false
end

return tag`;

/** An action that deals with the request by itself. */
const REFUSE_ACTION = `
return {
  haproxy = [[
    http-request return status 403 content-type text/plain string refused if { var(txn.head),map_reg(%map%) -m found }
  ]],
  handle = function(_, connection)
    connection:wait_for_answers()
    connection.caller:write 'HTTP/1.1 403 Forbidden\\r\\ncontent-length: 7\\r\\n\\r\\nrefused'
    connection.caller:flush()
    return true
  end,
}`;

const FROM_SECOND_ADDRESS = String.raw`{
  pattern = [[\n127\.0\.0\.2$]],
  test = function(_, caller) return caller.ip == '\127\0\0\2' end,
}`;

for (const version of [1, 2]) {
  const programs = version === 1 ? ['luajit'] : ['luajit', 'haproxy'];

  /** A server that answers with its name, and with the request's tag if it has one. */
  const serverNamed = async (name: string) => {
    const reply = (
      request: { headers: http.IncomingHttpHeaders },
      response: { end(text: string): void },
    ) => response.end([name, request.headers['x-tag'] ?? []].flat().join(' '));
    const server = version === 1 ? http.createServer(reply) : http2.createServer(reply);
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close());
    return (server.address() as AddressInfo).port;
  };

  /** Returns a function that opens a connection from an address, and asks for these paths on it in turn. */
  const splitterWith = async (rules: string[], actions: Record<string, string> = {}) => {
    const port = await freePort();
    const args = [port, await serverNamed('container'), `{ ${rules.join()} }`].map(String);
    await luaSidecar({ actions }).start(FIXTURE, ...args, ...(version === 2 ? ['http2'] : []));
    return async (paths: string[], localAddress = '127.0.0.1') => {
      const address = { host: '127.0.0.1', port, localAddress };
      const answers: string[] = [];
      if (version === 1) {
        const agent = new http.Agent({ keepAlive: true });
        for (const path of paths) {
          const [response] = await once(http.get({ ...address, agent, path }), 'response');
          answers.push(await textOf(response));
        }
        agent.destroy();
      } else {
        const client = http2.connect('http://app', { createConnection: () => connect(address) });
        for (const path of paths) answers.push(await textOf(client.request({ ':path': path })));
        client.destroy();
      }
      return answers;
    };
  };

  testWith(
    programs,
    `HTTP/${version}: the first rule that matches wins, and the container is the default`,
    async () => {
      const ask = await splitterWith([
        rule(matching({ path: ['/a/b'] }), 'relay', await serverNamed('first')),
        rule(matching({ path: ['/a'] }), 'relay', await serverNamed('second')),
      ]);
      expect(await ask(['/a/b', '/a/c', '/b'])).toEqual(['first', 'second', 'container']);
    },
  );

  testWith(programs, `HTTP/${version}: a match is given the caller`, async () => {
    const ask = await splitterWith([rule(FROM_SECOND_ADDRESS, 'relay', await serverNamed('mine'))]);
    expect(await ask(['/'])).toEqual(['container']);
    expect(await ask(['/'], '127.0.0.2')).toEqual(['mine']);
  });

  testWith(
    programs,
    `HTTP/${version}: a new action can deal with a request, or leave it to the next`,
    async () => {
      const ask = await splitterWith(
        [
          rule(matching({ path: ['/mine'] }), 'relay', await serverNamed('mine')),
          rule(matching({ path: ['/mine/tag', '/tag'] }), 'tag', 1),
          rule(matching({ path: ['/tag'] }), 'tag', 2),
          rule(matching({ path: ['/mine/no'] }), 'refuse', 1),
        ],
        { tag: TAG_ACTION, refuse: REFUSE_ACTION },
      );
      const answers = await ask(['/mine/tag', '/mine/no', '/tag', '/mine', '/']);
      expect(answers).toEqual(['mine 1', 'refused', 'container 1', 'mine', 'container']);
    },
  );
}

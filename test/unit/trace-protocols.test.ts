import { serialize } from 'pg-protocol';
import { describe, expect, test } from 'vitest';
import * as talk from '../support/conversations';
import { lineOf, linesOf, tracer, type Turn } from '../support/traced';

const { PG, MY, bytes, resp, record, little } = talk;
const [parsed, bound] = [PG.message('1'), PG.message('2')];
const parse = (name: string, text: string) => serialize.parse({ name, text });
const sync = serialize.sync();

async function callsOf(turns: Turn[], full = true) {
  const trace = tracer({ full });
  trace.connect().say(...turns);
  return [...(await trace.after(200)), ...(await trace.finish())];
}

describe('PostgreSQL', () => {
  const after = (...turns: Turn[]) => linesOf([...talk.postgres.opening, ...turns]);

  test('an error fails its own statement, and the rest of the pipeline is not run', async () => {
    const three = ['one', 'two', 'three'].flatMap((text) => [parse('', text), PG.execute('')]);
    const answer = bytes(parsed, bound, PG.done('UPDATE 7'), PG.error('42601', 'syntax'), PG.ready);
    expect(await after(['client', bytes(...three, sync)], ['server', answer])).toEqual([
      'one | 7 rows',
      'two | ERROR 42601: syntax',
      'three | not run, since an earlier statement of the pipeline failed',
    ]);
  });

  test('a refused Parse leaves its name with the statement that it had', async () => {
    const lines = await after(
      [
        'client',
        bytes(parse('a', 'first'), sync, parse('a', 'second'), sync, PG.execute('a'), sync),
      ],
      [
        'server',
        bytes(
          parsed,
          PG.ready,
          PG.error('42P05', 'exists'),
          PG.ready,
          bound,
          PG.done('BEGIN'),
          PG.ready,
        ),
      ],
    );
    expect(lines).toEqual(['second | ERROR 42P05: exists', 'first']);
  });

  test('the Sync that the server ignores during a COPY is not waited for', async () => {
    const lines = await after(
      ['client', bytes(parse('', 'copy t from stdin'), PG.execute(''), sync)],
      ['server', bytes(parsed, bound, PG.message('G', [0, 0, 0]))],
      [
        'client',
        bytes(
          serialize.copyData(bytes('1\n')),
          serialize.copyDone(),
          sync,
          serialize.query('next'),
        ),
      ],
      ['server', bytes(PG.done('COPY 1'), PG.ready, PG.done('SET'), PG.ready)],
    );
    expect(lines).toEqual(['copy t from stdin | 1 rows', 'next']);
  });

  test('a refused login is a failed call', async () => {
    const turns = talk.postgres.opening.slice(0, -1);
    expect(await linesOf([...turns, ['server', PG.error('28P01', 'no')]])).toEqual([
      '(login) | ERROR 28P01: no',
    ]);
  });

  test('a statement from before the trace is said to be unknown', async () => {
    const turns: Turn[] = [
      ['client', bytes(PG.execute('old', '1'), sync)],
      ['server', bytes(bound, PG.done('DELETE 2'), PG.ready)],
    ];
    expect(await linesOf(turns, { isOld: true })).toEqual([
      '(a statement that was prepared before the trace began) | 2 rows',
    ]);
  });

  test('parameters show only with full', async () => {
    const request = bytes(
      parse('', 'q'),
      PG.execute('', 'tea', bytes([0, 0, 1, 2]), bytes([255, 0, 1])),
      sync,
    );
    const turns: Turn[] = [...talk.postgres.opening, ['client', request]];
    expect((await callsOf(turns))[0]!.parameters).toEqual(['tea', '258', '0xff0001']);
    expect(JSON.stringify(await callsOf(turns, false))).not.toContain('tea');
  });
});

describe('MySQL', () => {
  const after = (...turns: Turn[]) => linesOf([...talk.mysql.opening, ...turns]);

  test('the results of a procedure are one call, and a ping is none', async () => {
    const more = bytes([0xfe, 0, 0, 10, 0]);
    const lines = await after(
      ['client', bytes(MY.query('call p()'), MY.packets(0, bytes([0x0e])))],
      [
        'server',
        bytes(
          MY.packets(1, bytes([1]), MY.column, MY.eof, bytes('\x01a'), more, MY.ok(2)),
          MY.packets(1, MY.ok()),
        ),
      ],
    );
    expect(lines).toEqual(['call p() | 3 rows']);
  });

  test('the packets of a local file are no commands', async () => {
    const lines = await after(
      ['client', MY.query('load data')],
      ['server', MY.packets(1, bytes([0xfb], 'a.csv'))],
      [
        'client',
        MY.packets(
          2,
          ...Array.from({ length: 300 }, () => bytes([3], 'drop table decoy')),
          bytes(),
        ),
      ],
      ['server', MY.packets(303, MY.ok(9))],
    );
    expect(lines).toEqual(['load data | 9 rows']);
  });

  test('binary parameters are decoded, also when their types are not sent again', async () => {
    const values = bytes(
      [0xfe, 0xff, 0xff, 0xff],
      [7],
      little(2026, 2),
      [1, 2, 3, 4, 5],
      '\x03tea',
    );
    const execute = (...types: number[]) =>
      MY.packets(0, bytes([0x17], little(9, 4), [0, 1, 0, 0, 0, 0b1000], types, values));
    const calls = await callsOf([
      ...talk.mysql.opening,
      ['client', MY.packets(0, bytes([0x16], 'insert'))],
      [
        'server',
        MY.packets(1, bytes([0], little(9, 4), [0, 0, 4, 0, 0, 0, 0]), ...Array(4).fill(MY.column)),
      ],
      ['client', bytes(execute(1, 3, 0, 12, 0, 253, 0, 3, 0), execute(0))],
    ]);
    expect(calls.map(({ parameters }) => parameters)).toEqual(
      Array(2).fill(['-2', '2026-01-02 03:04:05', 'tea', 'NULL']),
    );
  });
});

describe('Redis', () => {
  test('a subscriber gets one call for its subscription, and one for each message', async () => {
    const confirm = (channel: string) =>
      bytes(`*3\r\n$9\r\nsubscribe\r\n$1\r\n${channel}\r\n:1\r\n`);
    const lines = await linesOf([
      ['client', resp('SUBSCRIBE', 'a', 'b')],
      ['server', bytes(confirm('a'), confirm('b'))],
      ['client', resp('PING')],
      [
        'server',
        bytes(resp('message', 'a', 'hello'), resp('pong', ''), resp('pmessage', '*', 'b', 'x')),
      ],
    ]);
    expect(lines).toEqual(['SUBSCRIBE a b', 'message on a', 'PING', 'message on b']);
  });

  test('a worker that was waiting for a job gets its later answers', async () => {
    const trace = tracer();
    const connection = trace.connect('worker', 'cache:6379', { isOld: true });
    for (let round = 0; round < 3; round++) {
      connection.answer('*-1\r\n').ask(resp('BRPOP', 'jobs', '6'));
      trace.sleep(6000);
    }
    expect((await trace.after(0)).map(lineOf).sort()).toEqual([
      'BRPOP jobs',
      'BRPOP jobs',
      'TCP 5 B received, for a call whose start was not seen',
    ]);
  });

  test('a subscription that is older than the trace shows its messages', async () => {
    expect(await linesOf([['server', resp('message', 'news', 'x')]], { isOld: true })).toEqual([
      'message on news',
    ]);
  });

  test("a list that looks like a message is its command's answer", async () => {
    expect(
      await linesOf([
        ['client', resp('LRANGE', 'k', '0', '2')],
        ['server', resp('message', 'a', 'b')],
      ]),
    ).toEqual(['LRANGE k']);
  });

  test('the keys are found wherever a command has them', async () => {
    const commands = [
      'EVAL script 1 k v',
      'MSET a 1 b 2',
      'XREAD COUNT 1 STREAMS s 0',
      'EVAL s 999999999999 k',
      'json.get doc $',
    ];
    const lines = await linesOf(
      commands.flatMap((line): Turn[] => [
        ['client', resp(...line.split(' '))],
        ['server', '+OK\r\n'],
      ]),
    );
    expect(lines).toEqual(['EVAL k', 'MSET a b', 'XREAD s', 'EVAL k', 'JSON.GET doc']);
  });

  test('plain words are Redis only if Redis answers', async () => {
    expect(
      await linesOf([
        ['client', 'INCR visits\r\n'],
        ['server', ':1\r\n'],
      ]),
    ).toEqual(['INCR visits']);
    expect(
      await linesOf([
        ['client', 'get visits\r\n'],
        ['server', 'END\r\n'],
      ]),
    ).toEqual(['TCP 12 B sent, 5 B received']);
  });

  test('an old connection on a high port is read in the right direction', async () => {
    const trace = tracer();
    const connection = trace.connect('api', 'cache:50000', { isOld: true, clientPort: 40_000 });
    connection.ask(resp('GET', 'k')).answer('$-1\r\n');
    expect(await trace.after(200)).toMatchObject([
      { from: 'api', to: 'cache:50000', summary: 'GET k' },
    ]);
  });
});

describe('TLS', () => {
  test('session tickets are not taken for the answer', async () => {
    const trace = tracer();
    const connection = trace.connect('api', '192.0.2.7:443').say(...talk.tls.opening);
    connection.ask(record(23, 100)).answer(bytes(record(23, 250), record(23, 250)));
    expect(await trace.after(900)).toEqual([]);
    connection.answer(record(23, 700));
    const [call, ...others] = await trace.after(200);
    expect([call, others]).toMatchObject([
      { to: 'db.example:443', summary: 'TLS', protocol: 'tls' },
      [],
    ]);
    expect(call!.durationMs).toBeCloseTo(900, 0);
  });

  test('once the tickets have come, a small answer shows at once', async () => {
    const trace = tracer();
    const connection = trace.connect().say(...talk.tls.opening, ['server', record(23, 250)]);
    connection.ask(record(23, 100)).answer(record(23, 300));
    expect((await trace.after(200)).map(lineOf)).toEqual(['TLS db.example']);
  });

  const exchange: Turn[] = [
    ['client', record(23, 100)],
    ['server', record(23, 2000)],
  ];
  const [[, hello], ...handshake] = talk.tls.opening as [Turn, ...Turn[]];
  test.for([
    [
      'PostgreSQL',
      [
        ['client', serialize.requestSsl()],
        ['server', 'S'],
        ['client', hello],
      ],
    ],
    [
      'MySQL',
      [
        ['server', MY.greeting],
        ['client', bytes(MY.packets(1, bytes(little(0xa00, 4), Buffer.alloc(28))), hello)],
      ],
    ],
  ] as [string, Turn[]][])('%s may go on in TLS', async ([, start]) => {
    expect(await linesOf([...start, ...handshake, ...exchange])).toEqual(['TLS db.example']);
  });
});

describe('HTTP', () => {
  test('a query shows only with full', async () => {
    const turns: Turn[] = [
      ['client', 'GET /a?token=x1 HTTP/1.1\r\nReferer: /b?token=x1\r\n\r\n'],
      ['server', 'HTTP/1.1 404 No\r\nContent-Length: 0\r\n\r\n'],
    ];
    expect(await linesOf(turns)).toEqual(['GET /a 404 | 404 Not Found']);
    expect(JSON.stringify(await callsOf(turns, false))).not.toContain('x1');
    expect(await linesOf(turns, { full: true })).toEqual(['GET /a?token=x1 404 | 404 Not Found']);
  });

  test('what follows an upgrade is plain TCP', async () => {
    const upgrade = 'Connection: upgrade\r\nUpgrade: websocket\r\n\r\n';
    const lines = await linesOf([
      ['client', `GET /live HTTP/1.1\r\n${upgrade}`],
      ['server', `HTTP/1.1 101 Switching\r\n${upgrade}`],
      ['server', bytes([0x81, 2], 'hi')],
    ]);
    expect(lines).toEqual(['GET /live 101', 'TCP 0 B sent, 4 B received']);
  });

  test('after a gap, the open request has no answer, and the next is read', async () => {
    const trace = tracer();
    const connection = trace.connect().ask('GET /a HTTP/1.1\r\n\r\n');
    connection.event('server', 'gap', 10);
    connection.answer('rest').ask('GET /b HTTP/1.1\r\n\r\n').answer('HTTP/1.1 204 OK\r\n\r\n');
    expect((await trace.after(200)).map(lineOf)).toEqual([
      'GET /a | answer unknown',
      'TCP 4 B received, for a call whose start was not seen',
      'GET /b 204',
    ]);
    expect(trace.pipeline.flows.counts.missingBytes).toBe(10);
  });
});

test('a connection that is refused, never accepted or cut is a failed call, and an unused one is none', async () => {
  const trace = tracer();
  trace.connect('api', 'db:1', { accepts: false }).event('server', 'refuses');
  trace.connect('api', 'db:2', { accepts: false });
  trace.connect('api', 'db:3').ask(resp('GET', 'k')).event('server', 'resets');
  trace.connect('api', 'db:4');
  const lines = [
    ...(await trace.after(3000)),
    ...(await trace.after(9000)),
    ...(await trace.finish()),
  ].map(lineOf);
  expect(lines).toEqual(['TCP | refused', 'GET k | the connection was reset', 'TCP | no answer']);
});

const asPostgres = (text: string): Turn[] => [
  ...talk.postgres.opening,
  ['client', serialize.query(text)],
  ['server', bytes(PG.error('42601', `near "${text.slice(-9)}"`), PG.ready)],
];
const asRedis = (line: string, answer = '+OK'): Turn[] => [
  ['client', resp(...line.split(' '))],
  ['server', `${answer}\r\n`],
];

test.for(
  [
    asPostgres("ALTER ROLE shop WITH ENCRYPTED PASSWORD 'hunter2'"),
    asPostgres('create user shop password $$hunter2$$'),
    asPostgres("CREATE SUBSCRIPTION s CONNECTION 'postgres://u:hunter2@db'"),
    asPostgres("CREATE USER shop IDENTIFIED WITH caching_sha2_password BY 'hunter2'"),
    asPostgres("create user shop with 'hunter2'"),
    asPostgres("alter role shop pasword 'hunter2'"),
    asPostgres("SET PASSWORD FOR shop = 'hunter2'"),
    asPostgres("CHANGE MASTER TO MASTER_PASSWORD='hunter2'"),
    asRedis('AUTH hunter2'),
    asRedis('HELLO 3 AUTH shop hunter2', "-ERR Syntax error in HELLO option 'hunter2'"),
    asRedis('CONFIG SET requirepass hunter2'),
    asRedis('ACL SETUSER shop on >hunter2'),
    asRedis('MIGRATE h 1 k 0 1 AUTH hunter2'),
    asRedis('AUHT hunter2', "-ERR unknown command 'AUHT', with args beginning with: 'hunter2'"),
    [
      [
        'client',
        'GET http://u:hunter2@db/ HTTP/1.1\r\nauthorization: hunter2\r\nCookie: a=hunter2\r\nX-Api-Key: hunter2\r\nx_api_key: hunter2\r\n\r\n',
      ],
      ['server', 'HTTP/1.1 204 OK\r\nSet-Cookie: a=hunter2\r\n\r\n'],
    ] as Turn[],
  ].map((turns) => ({ turns })),
)('a password never shows, even with full (%#)', async ({ turns }) => {
  const calls = await callsOf(turns);
  expect(calls.map(({ protocol }) => protocol)).toEqual([expect.not.stringMatching('tcp')]);
  expect(JSON.stringify(calls)).not.toContain('hunter2');
});

test.for([
  'create table users (password text, id int)',
  'update users set password = $1 where id = $2',
])('a column named password hides nothing: %s', async (text) =>
  expect((await callsOf(asPostgres(text)))[0]!.statement).toBe(text),
);

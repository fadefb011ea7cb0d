import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { addressesByName, type KnownHost } from '../../src/connect/names/known-hosts';
import { bypassProxy } from '../../src/connect/variables/proxy';
import { rewrite, type NameSupport } from '../../src/connect/variables/rewrite';

type Env = Record<string, string>;

/** Each pair is a port of the container, and the number that it has on this machine. */
const host = (name: string, address: string, ...ports: [number, number][]): KnownHost => ({
  name,
  names: [name, `shop-${name}-1`],
  qualifiedNames: [`${name}.shop_default`],
  address,
  ports: ports.map(([port, listen]) => ({ protocol: 'tcp', port, listen })),
});
const HOSTS = [
  { ...host('postgres', '127.1.1.1', [5432, 25432]), whyMoved: 'Port 5432 is in use by other-1' },
  host('redis', '127.2.2.2', [6379, 6379]),
  host('web', '127.3.3.3', [80, 20080], [443, 443]),
  host('db', '127.4.4.4', [3306, 3306]),
  host('mq', '127.5.5.5', [5672, 5672]),
  host('sql', '127.6.6.6', [1433, 21433]),
  host('mail', '127.7.7.7', [25, 20025]),
  host('api', '127.8.8.8', [4321, 4321]),
  host('mysql', '127.9.9.9', [3306, 23306]),
];

function rewritten(env: Env, support: NameSupport = 'none') {
  const { variables, details, warnings } = rewrite(Object.entries(env), HOSTS, support);
  return {
    env: Object.fromEntries(variables),
    details: details.join('\n'),
    warnings: warnings.join('\n'),
  };
}

const envOf = (setting: string): Env => {
  const at = setting.indexOf('=');
  return { [setting.slice(0, at)]: setting.slice(at + 1) };
};

describe('what is sure is rewritten', () => {
  test.each([
    [
      'postgres://postgres:5432@postgres:5432/postgres',
      'postgres://postgres:5432@127.1.1.1:25432/postgres',
    ],
    ['postgresql+asyncpg://u:p@ss@postgres/x', 'postgresql+asyncpg://u:p@ss@127.1.1.1:25432/x'],
    ['jdbc:postgresql://Postgres:5432/x?a=b', 'jdbc:postgresql://127.1.1.1:25432/x?a=b'],
    ['jdbc:sqlserver://sql;databaseName=x', 'jdbc:sqlserver://127.6.6.6:21433;databaseName=x'],
    ['redis://redis/0', 'redis://127.2.2.2/0'],
    ['redis://redis.shop_default', 'redis://127.2.2.2'],
    ['redis://redis./0', 'redis://127.2.2.2/0'],
    ['redis://:redis:6379@shop-redis-1:6379', 'redis://:redis:6379@127.2.2.2:6379'],
    ['http://web,https://web/a', 'http://127.3.3.3:20080,https://127.3.3.3/a'],
    ['mongodb://u@web:80,redis:6379/x', 'mongodb://u@127.3.3.3:20080,127.2.2.2:6379/x'],
    ['["http://web:80"]', '["http://127.3.3.3:20080"]'],
    ['web:80, redis:6379,other:80', '127.3.3.3:20080, 127.2.2.2:6379,other:80'],
    ['mail:25', '127.7.7.7:20025'],
    ['postgres:5432@tcp(postgres:5432)/x', 'postgres:5432@tcp(127.1.1.1:25432)/x'],
    ['u:p@tcp(db)/x', 'u:p@tcp(127.4.4.4)/x'],
    ['u:p@tcp(mysql)/x', 'u:p@tcp(127.9.9.9:23306)/x'],
    ['redis:6379,password=web:80', '127.2.2.2:6379,password=web:80'],
    ['host=postgres user=postgres port=5432', 'host=127.1.1.1 user=postgres port=25432'],
    ["port='5432' host='postgres'", "port='25432' host='127.1.1.1'"],
    ['host=postgres dbname=postgres', 'host=127.1.1.1 port=25432 dbname=postgres'],
    ['Host=postgres;Username=postgres', 'Host=127.1.1.1;port=25432;Username=postgres'],
    ['Host=postgres:5432;Password=x', 'Host=127.1.1.1:25432;Password=x'],
    ['Server=tcp:postgres,5432;', 'Server=tcp:127.1.1.1,25432;'],
    ['Server=sql;Database=x', 'Server=127.6.6.6,21433;Database=x'],
    ['Data Source=sql,1433;Initial Catalog=db', 'Data Source=127.6.6.6,21433;Initial Catalog=db'],
    ['Server=mysql;Database=db', 'Server=127.9.9.9;port=23306;Database=db'],
    ['pgsql:host=postgres;port=5432', 'pgsql:host=127.1.1.1;port=25432'],
    ['postgres:///x?host=postgres', 'postgres:///x?host=127.1.1.1&port=25432'],
    ['host=redis', 'host=127.2.2.2'],
    ['{"host":"db"}', '{"host":"127.4.4.4"}'],
    [
      '{"host": "postgres", "port": 5432, "user": "db"}',
      '{"host": "127.1.1.1", "port": 25432, "user": "db"}',
    ],
    [
      '[{"host":"postgres","port":5432},{"host":"mail","port":25}]',
      '[{"host":"127.1.1.1","port":25432},{"host":"127.7.7.7","port":20025}]',
    ],
    ['-Xmx1g -Dspring.redis.host=db', '-Xmx1g -Dspring.redis.host=127.4.4.4'],
    ['-Ddb.host=postgres -Ddb.port=5432', '-Ddb.host=127.1.1.1 -Ddb.port=25432'],
    ['--host redis --name redis', '--host 127.2.2.2 --name redis'],
  ])('%s becomes %s', (given, wanted) =>
    expect(rewritten({ A: given }).env).toEqual({ A: wanted }),
  );

  test.each([
    ['POSTGRES_SEEDS=db', '127.4.4.4'],
    ['KAFKA_BROKERS=db,mq', '127.4.4.4,127.5.5.5'],
    ['Redis__Hosts__0=redis', '127.2.2.2'],
    ['VALKEY=redis://redis', 'redis://127.2.2.2'],
    ['AUTH_URL=http://api:4321/login', 'http://127.8.8.8:4321/login'],
  ])('%s becomes %s', (setting, value) => {
    const { env, warnings } = rewritten(envOf(setting));
    expect([Object.values(env), warnings]).toEqual([[value], '']);
  });

  test('X_HOST takes its X_PORT along', () => {
    const given = { DB_HOST: 'postgres', DB_PORT: '5432', Db__Host: 'web', Db__Port: '80' };
    expect(rewritten({ ...given, PGHOST: 'postgres', PORT: '5432' }).env).toEqual({
      DB_HOST: '127.1.1.1',
      DB_PORT: '25432',
      Db__Host: '127.3.3.3',
      Db__Port: '20080',
      PGHOST: '127.1.1.1',
      PGPORT: '25432',
      PORT: '5432',
    });
  });

  test('an https URL gets a warning about its certificate', () => {
    expect(rewritten({ A: 'https://web/a' }).warnings).toMatch(/^A .* certificate for web/);
    expect(rewritten({ A: 'https://redis:6379' }, 'all').warnings).toBe('');
  });

  test.each([
    'https://web/a',
    'git+https://web:443/a',
    'rediss://postgres:5432',
    'postgres://u:p@postgres/x?sslmode=verify-full',
    'Host=postgres;SslMode=VerifyFull',
    'mongodb://postgres:5432/?tls=true',
    '-Xmx1g -Ddb.url=jdbc:postgresql://postgres:5432/x?ssl=true',
  ])('where the hooks are on, %s keeps its name for the certificate', (A) => {
    for (const support of ['node-and-python', 'all'] as const) {
      const { env, warnings } = rewritten({ A }, support);
      expect(env).toEqual({ A });
      expect(warnings).toMatch(
        /^A keeps the name \w+ for its certificate, so it works only in Node/,
      );
    }
    expect(rewritten({ A }).env.A).toContain('127.');
  });

  test('where the hooks are on, a host whose name no certificate needs is rewritten', () => {
    const env = { A: 'http://web,https://web', B: 'postgres://postgres/x?sslmode=require' };
    expect(rewritten(env, 'node-and-python').env).toEqual({
      A: 'http://127.3.3.3:20080,https://web',
      B: 'postgres://127.1.1.1:25432/x?sslmode=require',
    });
  });

  test.for([
    '-Ddb.url=jdbc:postgresql://postgres:5432/x -Dmail.smtp.ssl=true',
    'mongodb://postgres:5432/?tls=true&tlsAllowInvalidHostnames=true',
  ])('no certificate needs the name in %s', (A) => {
    expect(rewritten({ A }, 'node-and-python').env.A).toContain('//127.1.1.1:25432/');
  });
});

test.each([
  'POSTGRES_USER=postgres',
  'DB_DRIVER=postgres',
  'DB_CONNECTION=mysql',
  'HOST_USER=postgres',
  'X_VHOST=mq',
  'RABBITMQ_DEFAULT_VHOST=mq',
  'ALLOWED_HOSTS=web,api',
  'CREDENTIALS=api:4321',
  'BASIC_AUTH=api:4321',
  'DB_PASSWORD=postgres:5432',
  'APP_IMAGE=web:80',
  'A=redis:7',
  'A=postgres:16.2',
  'A=postgres://postgres.example.com',
  'A=http://my-web:80',
  'A=http://example.com/db',
  'A=web@redis',
  'A=send the mail now',
  "A=password='a host=web b'",
])('%s stays, and nothing is said', (setting) => {
  expect(rewritten(envOf(setting))).toEqual({ env: envOf(setting), details: '', warnings: '' });
});

test.each([
  [
    'EventBusConnection=mq',
    'may name mq as a host. If so, it will not work. Add `-e EventBusConnection=127.5.5.5`.',
  ],
  ['CACHE=redis', 'Add `-e CACHE=127.2.2.2`.'],
  ['A=db,mq', 'Add `-e A=127.4.4.4,127.5.5.5`.'],
  ['A={"bus":"mq","key":"hunter2"}', 'Add `-e A=VALUE`, with 127.5.5.5 in place of mq.'],
  [
    'LONE_HOST=postgres',
    'Port 5432 is in use by other-1, so LONE_HOST will not work. Add `-e LONE_HOST=127.1.1.1 -e LONE_PORT=25432`.',
  ],
  ['A=http://postgres:81', 'A will not work, since postgres has no port 81 here.'],
])('%s stays, and a warning says what to do', (setting, advice) => {
  const { env, warnings } = rewritten(envOf(setting));
  expect(env).toEqual(envOf(setting));
  expect(warnings).toContain(advice);
  expect(warnings).not.toContain('hunter2');
});

test('with names, only a neighbour whose port moved is rewritten, and its name leads nowhere', () => {
  const { env, warnings } = rewritten(
    { A: 'redis://redis', B: 'postgres://postgres', C: 'mq' },
    'all',
  );
  expect(env).toEqual({ A: 'redis://redis', B: 'postgres://127.1.1.1:25432', C: 'mq' });
  expect(warnings).toBe('');
  const addresses = addressesByName(HOSTS);
  expect(['redis', 'redis.shop_default', 'postgres'].map((name) => addresses.get(name))).toEqual([
    ['127.2.2.2'],
    ['127.2.2.2'],
    ['255.255.255.255'],
  ]);
});

test.each<[Env, Env]>([
  [{}, {}],
  [{ no_proxy: 'db, .corp' }, { no_proxy: 'db, .corp,127.4.4.4' }],
  [{ NO_PROXY: '*' }, {}],
  [{ HTTP_PROXY: 'http://proxy' }, { no_proxy: '127.4.4.4', NO_PROXY: '127.4.4.4' }],
])('with %o, a new address is kept from the proxy by %o', (given, added) => {
  expect(Object.fromEntries(bypassProxy(Object.entries(given), ['127.4.4.4']))).toEqual(added);
});

describe('for any value', () => {
  const joined = (parts: string[]) =>
    fc.array(fc.constantFrom(...parts), { maxLength: 12 }).map((all) => all.join(''));
  const SYNTAX = [
    ...`:=,; "'{}[]()@/?&\n`,
    '://',
    'http://',
    'host=',
    'Server=',
    'tcp(',
    '-D',
    ':80',
    ':5432',
  ];
  const name = fc.constantFrom('A', 'DB_HOST', 'PGHOST', 'SEEDS', 'URL', 'JAVA_OPTS', 'DB_PORT');
  const support = fc.constantFrom<NameSupport>('all', 'node-and-python', 'none');

  test('one with no neighbour in it is never changed or spoken of', () => {
    // These come as close to a neighbour's name as a word can.
    const strangers = [
      'other',
      'mydb',
      'dbx',
      'my-db',
      'db_1',
      'db-2',
      'db.example.com',
      'x.web',
      '10.0.0.1',
    ];
    const value = fc.oneof(joined([...SYNTAX, ...strangers]), fc.stringMatching(/^[^a-zA-Z]*$/));
    fc.assert(
      fc.property(fc.dictionary(name, value, { noNullPrototype: true }), support, (env, how) => {
        fc.pre(!Object.values(env).some((text) => /-Ddb/.test(text)));
        expect(rewritten(env, how)).toEqual({ env, details: '', warnings: '' });
      }),
      { seed: 22, numRuns: 3000 },
    );
  });

  test('where ports stay, putting the name back gives the value as it was', () => {
    fc.assert(
      fc.property(name, joined([...SYNTAX, 'redis', 'other', ':6379']), (key, value) => {
        const { env } = rewritten({ [key]: value });
        expect(env[key]!.replaceAll('127.2.2.2', 'redis')).toBe(value);
      }),
      { seed: 23, numRuns: 3000 },
    );
  });

  test('no password is changed or shown', () => {
    const parts = ['postgres', 'web:80', 'host=web', ':', '=', '%2F', '$&', '@', 'x', ','];
    fc.assert(
      fc.property(joined(parts), (start) => {
        const secret = `${start}!`;
        const forms = (at: string, port: number) => ({
          A: `postgres://u:${secret}@${at}:${port}/x`,
          B: `password=${secret} host=${at} port=${port}`,
          C: `Password='a port=1 ${secret}';Host=${at};Port=${port}`,
        });
        const { env, details, warnings } = rewritten(forms('postgres', 5432));
        expect(env).toEqual(forms('127.1.1.1', 25432));
        expect(details + warnings).not.toContain('!');
      }),
      { seed: 15, numRuns: 500 },
    );
  });
});

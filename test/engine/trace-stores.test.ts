import { realpathSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import type { CallInfo } from '../../src/model/api';
import { composeProject } from '../support/compose';
import { APP, labScript, nodeImage, ownEngineTest } from '../support/engine';
import { background, docker, folderWith, ROOT, words } from '../support/run';
import { jsonLines, tracing } from '../support/trace';

const PASSWORD = 'hunter2';
const SEED = process.env.WORKLOAD_SEED ?? '1';

async function stores() {
  await Promise.all([nodeImage(), labScript('images.sh', ['postgres', 'mariadb'])]);
  const secret = join(folderWith({ password: PASSWORD }), 'password');
  const check = (test: string) => ({ test, interval: '500ms', retries: 120 });
  const client = (image: string, ...volumes: string[]) => ({
    image,
    command: 'sleep 600',
    environment: { PASSWORD },
    volumes: [`${ROOT}/test/fixtures:/app/fixtures:ro`, ...volumes],
  });
  const logging = `log_statement=all logging_collector=on log_destination=jsonlog log_directory=/tmp log_filename=log fsync=off`;
  const services = {
    db: {
      image: 'portside-test-postgres',
      command: ['start', ...words(logging).map((setting) => `--${setting}`)],
      environment: { POSTGRES_PASSWORD_FILE: '/pw', POSTGRES_HOST_AUTH_METHOD: 'scram-sha-256' },
      volumes: [`${secret}:/pw:ro`],
      healthcheck: check('pg_isready -h 127.0.0.1'),
    },
    maria: {
      image: 'portside-test-mariadb',
      command: 'start --general-log --general-log-file=/tmp/log',
      environment: { MARIADB_PASSWORD: PASSWORD },
      healthcheck: check('netstat -ltn | grep -q :3306'),
    },
    cache: { image: APP, command: `redis-server --requirepass ${PASSWORD} --dir /tmp` },
    node: client(
      'portside-test-node',
      `${realpathSync(join(ROOT, 'node_modules'))}:/app/node_modules:ro`,
    ),
    // Debian's Python and its drivers are this machine's.
    python: client('portside-test-node', '/usr:/usr:ro', '/usr/lib:/lib:ro'),
  };
  return composeProject({ services }, '--wait');
}

function fromPostgresLog(log: string) {
  return jsonLines<{ message: string }>(log).flatMap(
    ({ message }) => /^(?:statement|execute [^:]+): (.*)$/s.exec(message)?.[1] ?? [],
  );
}

const fromMariaLog = (log: string) =>
  [...log.matchAll(/^[^\t]*\t\t? *\d+ (?:Query|Execute)\t(.*)$/gm)].map(([, text]) => text!);

/** MONITOR quotes each word, and writes bytes past ASCII in hex. */
const fromMonitor = (log: string) =>
  [...log.matchAll(/^[\d.]+ \[.*?\] "(.*)"$/gm)].map(([, text]) => {
    const [name, ...args] = decodeURIComponent(text!.replaceAll('\\x', '%')).split('" "');
    return [name!.toUpperCase(), ...args].join(' ');
  });

/** MariaDB logs a prepared statement with its parameters filled in. */
const filledIn = ({ statement, parameters }: CallInfo) =>
  parameters ? statement!.replace('?', `'${parameters[0]}'`) : statement!;

ownEngineTest(
  "with the drivers of Node and Python, and pools that were open, a trace has the statements of each server's own log",
  async () => {
    const shop = await stores();
    const within = (service: string, line: string) =>
      background('docker', ['exec', '-i', shop.replica(service), ...words(line)]);
    const clients = [
      within('node', `node /app/fixtures/workload.mjs ${SEED}`),
      within('python', `python3 /app/fixtures/workload.py ${SEED}`),
    ];
    for (const { output } of clients)
      await expect.poll(() => output().stdout || output().stderr).toBe('open');
    const monitor = within('cache', `redis-cli -a ${PASSWORD} monitor`);
    await expect.poll(() => monitor.output().stdout).toBe('OK');
    const readLogs = async () => ({
      postgres: fromPostgresLog(await docker(`exec ${shop.replica('db')} cat /tmp/log.json`)),
      mysql: fromMariaLog(await docker(`exec ${shop.replica('maria')} cat /tmp/log`)),
    });
    const before = await readLogs();

    const trace = await tracing('--json --full', { cwd: shop.folder });
    for (const { child } of clients) child.stdin.end('go\n');
    for (const { done } of clients) expect(await done).toMatchObject({ status: 0, stderr: '' });
    const summary = await trace.interrupt();
    const calls = trace.calls();
    const of = (wanted: string) => calls.filter(({ protocol }) => protocol === wanted);

    const logged = async () => {
      const { postgres, mysql } = await readLogs();
      return [
        postgres.slice(before.postgres.length).sort(),
        mysql.slice(before.mysql.length).sort(),
        fromMonitor(monitor.output().stdout).sort(),
      ];
    };
    const commands = of('redis').filter(({ summary }) => !summary.startsWith('message on'));
    // The servers write their logs a moment late.
    await expect.poll(logged, { timeout: 10_000 }).toEqual([
      of('postgres')
        .map(({ statement }) => statement)
        .sort(),
      of('mysql').map(filledIn).sort(),
      commands
        .map(({ summary, parameters = [] }) => [summary.split(' ')[0], ...parameters].join(' '))
        .sort(),
    ]);
    const count = (start: string) =>
      calls.filter(({ summary }) => summary.startsWith(start)).length;
    expect(count('message on')).toBe(count('PUBLISH'));

    expect(calls.filter(({ protocol, note }) => note ?? protocol === 'tcp')).toEqual([]);
    for (const from of ['node', 'python']) {
      const errors = calls.flatMap(
        (call) => (call.from === from && call.error?.split(':')[0]) || [],
      );
      expect(new Set(errors)).toEqual(
        new Set(['ERROR 23505', 'ERROR 1062', expect.stringMatching(/^WRONGTYPE/)]),
      );
    }
    const series = of('postgres').filter(({ summary }) => summary.includes('generate_series'));
    expect(series.length).toBeGreaterThan(10);
    for (const { summary, rows } of series) expect(summary).toMatch(new RegExp(`, ${rows}\\)$`));
    expect(summary).toContain('and dropped nothing');
    expect(summary).toMatch(/Left out \d+ health checks/);
    expect(trace.output().stdout + summary).not.toContain(PASSWORD);
  },
);

import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished } from 'vitest';
import { composeProject, service } from '../support/compose';
import { runShell } from '../support/connection';
import {
  addressOf,
  APP,
  fetchFrom,
  kindsAndStates,
  serve,
  sessions,
  start,
  tidyTest,
} from '../support/engine';
import { background, CLI, folderWith, must, ok, words } from '../support/run';
import { terminal } from '../support/terminal';
import { freePort, greeting, httpGet } from '../support/traffic';

// `run` on projects that are not as tidy as the example.

tidyTest(
  "the variables are today's, from the files that the project was started with",
  async () => {
    const shop = await composeProject({ services: { db: service([serve.greeting('db', 5432)]) } });
    const write = (name: string, text: string) => writeFileSync(join(shop.folder, name), text);
    const api = service([], {
      env_file: 'api.env',
      environment: { TOKEN: '${AT_START:?}', URL: 'x://u:${OPTIONAL}@db:5432', STAGE: '${STAGE}' },
      extra_hosts: ['both=10.1.2.3', 'both=fd00::3'],
    });
    write('extra.yaml', JSON.stringify({ services: { api } }));
    write('other.yaml', JSON.stringify({ services: { api: { environment: { OTHER: 'given' } } } }));
    write('api.env', 'LEVEL=old\nGONE=1\n');
    write('stage.env', 'STAGE=one\n');
    await must(
      'docker',
      words('compose -f compose.yaml -f extra.yaml --env-file stage.env up -d'),
      {
        cwd: shop.folder,
        env: { AT_START: 'sesame', OPTIONAL: 'pw' },
      },
    );
    write('api.env', 'LEVEL=new\n');
    write('stage.env', 'STAGE=two\n');

    const shell = await runShell('api -e ADDED=1', shop.folder);
    expect(await shell.ask('echo $LEVEL $GONE $STAGE $TOKEN $URL $ADDED')).toBe(
      'new two sesame x://u:pw@db:5432 1',
    );
    const { stderr } = shell.output();
    expect(/differ from the container in (.*?)\./.exec(stderr)![1]!.split(', ').sort()).toEqual([
      'GONE',
      'LEVEL',
      'STAGE',
    ]);
    expect(stderr).toMatch(
      /Kept the container's TOKEN, URL, since your shell does not set AT_START, OPTIONAL/,
    );
    for (const name of [
      'db.',
      `db.${shop.name}_default`,
      `${shop.replica('db')}.${shop.name}_default`,
    ])
      expect(await shell.call(`${name}:5432`), name).toBe('db');
    expect(await shell.ask('grep -w both /etc/hosts | cut -d" " -f1')).toBe('10.1.2.3\nfd00::3');

    const line = (await ok('hosts', { cwd: shop.folder }))
      .split('\n')
      .find((text) => text.includes(' db '))!;
    expect(await greeting(5432, line.split(' ')[0])).toBe('db');
    await shell.end();

    const files = '-f compose.yaml -f extra.yaml -f other.yaml';
    expect(await ok(`run ${files} api printenv OTHER`, { cwd: shop.folder })).toBe('given');
    await shop.compose('down -t 0 --remove-orphans');
  },
);

const NGINX = (port: number) => `events {} user root; daemon off; http { access_log off;
  upstream api { server api:${port}; keepalive 4; keepalive_requests 1000000; }
  server { keepalive_requests 1000000; location / { proxy_pass http://api; proxy_http_version 1.1; proxy_set_header Connection ""; } } }`;

const nginx = (config: string, rest: object = {}) => ({
  image: APP,
  command: ['sh', '-c', 'echo "$$0" >/tmp/nginx.conf; exec nginx -c /tmp/nginx.conf', config],
  ...rest,
});

tidyTest(
  'a caller with kept connections moves with no error, and goes on while the service is stopped',
  async () => {
    const [port, front] = [await freePort(), await freePort()];
    const own = `events {} user root; daemon off; http { access_log off; keepalive_requests 1000000;
    server { listen ${port}; return 200 container; } }`;
    const shop = await composeProject({
      services: {
        api: nginx(own),
        web: nginx(NGINX(port), { ports: [`127.0.0.1:${front}:80`], depends_on: ['api'] }),
        db: service([serve.greeting('db', 5432)]),
      },
    });
    const page = () => httpGet(front, '/').then((response) => response.text(), String);
    await expect.poll(page).toBe('container');
    const host = createServer((_, response) => response.end('host'));
    onTestFinished(() => void host.close().closeAllConnections());

    /** All that steady callers get, from before a change until they all have the host's answer. */
    async function answersAround(change: () => Promise<unknown>) {
      const seen = new Set<string>();
      const deadline = Date.now() + 30_000;
      const caller = async () => {
        for (let hosts = 0; hosts < 20 && Date.now() < deadline; await sleep(20)) {
          const text = await page();
          seen.add(text);
          hosts = text === 'host' ? hosts + 1 : 0;
        }
      };
      await Promise.all([caller(), caller(), caller(), sleep(200).then(change)]);
      expect(Date.now()).toBeLessThan(deadline);
      return [...seen];
    }

    const moved = await freePort();
    await once(host.listen(moved, '127.0.0.1'), 'listening');
    const redirect = () =>
      start(`redirect ${shop.target('api')} ${port}:${moved} --cut --name cut`);
    expect(await answersAround(redirect)).toEqual(['container', 'host']);
    await ok('stop cut');
    await expect.poll(page).toBe('container');

    // `connect` takes the callers as `run` does, and its process may be listening already.
    const connect = () => ok(`connect api ${port}:${moved}`, { cwd: shop.folder });
    expect(await answersAround(connect)).toEqual(['container', 'host']);
    await ok('disconnect', { cwd: shop.folder });

    host.close().closeAllConnections();
    const shell = await runShell(`api ${port}:${moved}`, shop.folder);
    await once(host.listen(moved, '127.0.0.1'), 'listening');
    const address = () => addressOf(shop.replica('api'), `${shop.name}_default`);
    const before = await address();
    for (const [command, kind] of [
      ['stop -t 0 api', 'alias'],
      ['start api', 'redirect'],
    ]) {
      await shop.compose(command!);
      const states = async () => (await kindsAndStates()).sort();
      await expect.poll(states).toEqual([`${kind} ready`, 'forward ready'].sort());
      await expect.poll(page).toBe('host');
      await expect.poll(() => shell.call('db:5432')).toBe('db');
    }
    expect(await address()).toBe(before);
    await shell.end();
    await expect.poll(page).toBe('container');
  },
);

tidyTest('a network that comes later is joined, also one that has only IPv6', async () => {
  const port = await freePort();
  const six = {
    enable_ipv4: false,
    enable_ipv6: true,
    ipam: { config: [{ subnet: 'fd00:22::/64' }] },
  };
  const shop = await composeProject(
    {
      services: {
        api: service([], { expose: [port], networks: ['default', 'six'] }),
        db: service([serve.greeting('db', 5432)]),
        late: service([serve.greeting('late', 8000, '::')], { networks: ['six'] }),
      },
      networks: { six },
    },
    'db',
  );
  const shell = await runShell('api', shop.folder);
  await shell.serve('host', port);
  await shop.compose('up -d late');
  await expect.poll(() => fetchFrom(shop.replica('late'), `api:${port}`, 'TCP6')).toBe('host');
  await expect.poll(() => shell.call('late:8000')).toBe('late');
  expect(await shell.call('db:5432')).toBe('db');
  await shell.end();

  await shop.compose('up -d api');
  const redirected = await runShell('api', shop.folder, { PORTSIDE_RELAY: 'socat' });
  await redirected.serve('again', port);
  await expect.poll(() => fetchFrom(shop.replica('late'), `api:${port}`, 'TCP6')).toBe('again');
  expect(await redirected.call('late:8000')).toBe('late');
  expect((await sessions()).map(({ ports }) => ports[0]!.relay)).toEqual(['socat', 'socat']);
  await redirected.end();
});

tidyTest(
  'a mend leaves the terminal to the command, and SIGTERM ends all that it started',
  async () => {
    const [port, published] = [await freePort(), await freePort()];
    const shop = await composeProject({
      services: {
        api: service([serve.greeting('api', port)]),
        db: service([serve.greeting('db', published)], { ports: [`${published}:${published}`] }),
      },
    });
    const screen = await terminal();
    await screen.press(
      `clear; portside run -p ${shop.name} api sh -c 'printf "prompt> "; read _'`,
      'Enter',
    );
    await screen.shows(/^prompt>/m);
    const start = await screen.screen();
    expect(start.split('\n')).toEqual([
      `Calls to api:${port} reach your command on port ${port}.`,
      `Your command can reach db:${published}.`,
      'prompt>',
    ]);
    await shop.compose('up -d --force-recreate -t 0');
    await expect
      .poll(async () => (await sessions()).map(({ state }) => state))
      .toEqual(['ready', 'ready']);
    const lines = (await screen.screen()).slice(start.length).split('\n').filter(Boolean);
    // On a slow machine the service is away for long enough to be spoken of.
    expect(lines.filter((line) => !/portside: api (has stopped|is back)/.test(line))).toEqual([]);
    await screen.press('Enter');
    await expect.poll(() => sessions()).toEqual([]);

    const record = join(folderWith(), 'pid');
    const script = `sleep 600 & echo $! >${record}; echo started; wait`;
    const running = background('setsid', [CLI, ...words('run -- sh -c'), script], {
      cwd: shop.folder,
    });
    await expect.poll(() => running.output().stdout).toBe('started');
    const commandLine = `/proc/${readFileSync(record, 'utf8').trim()}/cmdline`;
    running.child.kill();
    expect((await running.done).status).toBe(143);
    expect(existsSync(commandLine) ? readFileSync(commandLine, 'utf8') : '').toBe('');
  },
);

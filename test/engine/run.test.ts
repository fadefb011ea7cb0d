import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { createConnection } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { composeProject, service } from '../support/compose';
import { runShell } from '../support/connection';
import {
  APP,
  fetchFrom,
  holdings,
  image,
  inspect,
  kindsAndStates,
  refused,
  serve,
  sessions,
  tidyTest,
} from '../support/engine';
import { watchKeeper } from '../support/keeper';
import {
  background,
  CLI,
  docker,
  folderWith,
  must,
  ok,
  portsideInBackground,
  run,
  words,
} from '../support/run';
import { terminal } from '../support/terminal';
import { freePort, greeting, hostServer } from '../support/traffic';

tidyTest(
  'a command has the names, the variables and the callers of the service, and a kill undoes it',
  async () => {
    const keeper = watchKeeper();
    const [port, own] = [await freePort(), await freePort()];
    const files = folderWith({ token: 'from a file', 'data/seed': 'seeded' });
    const built = await image(
      `FROM ${APP}\nENV NODE_VERSION=22 JAVA_HOME=/opt/java MODE=production HOME=/root`,
    );
    const shop = await composeProject({
      services: {
        api: service([serve.greeting('container', 80)], {
          image: built,
          networks: ['default', 'inner'],
          links: ['db:legacy'],
          secrets: ['token'],
          configs: [{ source: 'inline', target: '/etc/inline.conf' }],
          volumes: [`${files}/data:/data`, 'store:/store'],
          environment: {
            PORT: '80',
            'a.b': '$$(x) `y`',
            TOKEN_FILE: '/run/secrets/token',
            STORE: '/store',
            CONF: '--conf=/etc/inline.conf',
            SEED: '/data/seed',
            ALL: '/run/secrets',
            OLD_VERSION: '1',
          },
        }),
        db: service(
          [serve.greeting('db', 5432), serve.udpGreeting('dns', 5353), serve.echo(7007)],
          {
            networks: { inner: { aliases: ['db.internal'] } },
          },
        ),
        web: service([]),
        apart: service([serve.greeting('apart', 5432)], { networks: ['apart'] }),
      },
      networks: { inner: { internal: true }, apart: {} },
      volumes: { store: {} },
      secrets: { token: { file: join(files, 'token') } },
      configs: { inline: { content: 'from the file' } },
    });
    const before = await holdings();
    const shell = await runShell(`api 80:${own}`, shop.folder);
    for (const name of ['db', 'db.internal', 'legacy', shop.replica('db')])
      expect(await shell.call(`${name}:5432`), name).toBe('db');
    expect(await shell.ask('echo hi | socat -t 1 - UDP4:db:5353')).toBe('dns');
    expect(await shell.ask('grep -c apart /etc/hosts')).toBe('0');
    expect(await must('cat', ['/etc/hosts'])).not.toContain('legacy');
    expect(
      await shell.ask('echo $PORT $MODE $OLD_VERSION $JAVA_HOME $NODE_VERSION $HOME $SEED'),
    ).toBe(
      [
        own,
        'production',
        1,
        process.env.JAVA_HOME,
        process.env.NODE_VERSION,
        process.env.HOME,
        `${files}/data/seed`,
      ]
        .filter(Boolean)
        .join(' '),
    );
    expect(await shell.ask('tr "\\0" "\\n" </proc/$$/environ | grep ^a.b')).toBe('a.b=$(x) `y`');
    expect(await shell.ask('cat $TOKEN_FILE $ALL/token ${CONF#*=}')).toBe(
      'from a filefrom a filefrom the file',
    );
    expect(await shell.ask('stat -c %a $ALL $ALL/token')).toBe('700\n600');
    expect(shell.output().stderr).toMatch(/STORE names \/store, which cannot be read/);
    await shell.serve('host', '$PORT');
    await expect.poll(() => fetchFrom(shop.replica('web'), 'api:80')).toBe('host');
    expect(await kindsAndStates()).toEqual(['redirect ready', 'forward ready']);
    expect(await ok('status')).toMatch(
      new RegExp(`${shop.name}@1/api .*\n.* ${shop.name}@1/neighbours`),
    );

    // A port that opens later is picked up, and cuts no connection.
    const held = createConnection(7007, await shell.ask('getent hosts db | cut -d" " -f1'));
    const echoed = (text: string) =>
      new Promise((done) => held.once('data', (d) => done(String(d))).write(text));
    expect(await echoed('one')).toBe('one');
    await docker(`exec -d ${shop.replica('web')} sh -c`, `${serve.greeting('late', port)} wait`);
    await expect.poll(() => shell.call(`web:${port}`)).toBe('late');
    expect(await echoed('two')).toBe('two');
    held.destroy();

    const down = await shop.tryCompose('down -t 0');
    expect(down.stderr).not.toMatch(/still in use/);
    expect(await docker(`network ls -q --filter name=${shop.name}`)).toBe('');
    await shop.compose('up -d');
    await expect.poll(() => shell.call('db:5432')).toBe('db');
    await expect.poll(() => fetchFrom(shop.replica('web'), 'api:80')).toBe('host');

    const copies = await shell.ask('echo $ALL');
    shell.child.kill('SIGKILL');
    await expect.poll(holdings).toEqual(before);
    await expect.poll(() => existsSync(copies)).toBe(false);
    await shell.end();
    expect(await fetchFrom(shop.replica('web'), 'api:80')).toBe('container');
    expect(readdirSync(keeper.folder).filter((name) => name.startsWith('files'))).toEqual([]);

    // So is a kill while the sessions are being made.
    await expect.poll(keeper.pids).toEqual([]);
    const early = portsideInBackground(`run api 80:${own} -- true`, { cwd: shop.folder });
    await expect
      .poll(() => docker('ps -aq --filter name=portside-neighbours'), { interval: 5 })
      .not.toBe('');
    early.child.kill('SIGKILL');
    await expect.poll(() => docker('ps -aq --filter name=portside-')).toBe('');
    await ok('prune');
  },
  240_000,
);

tidyTest(
  'a name never leads to a stranger, and two services can run here at once',
  async () => {
    const [taken, published, ofApi, ofWeb] = [
      await freePort(),
      await freePort(),
      await freePort(),
      await freePort(),
    ];
    const shop = await composeProject({
      services: {
        api: service([serve.greeting('api', ofApi)], {
          environment: {
            URL: `x://u:hunter2@db:${taken}/x`,
            TWIN_HOST: 'twin',
            TWIN_PORT: String(ofApi),
          },
        }),
        db: service([serve.greeting('db', taken)]),
        twin: service([serve.greeting('twin', ofApi)]),
        cache: service([serve.greeting('cache', published)], {
          ports: [`${published}:${published}`],
        }),
        web: service([serve.greeting('web', ofWeb)]),
      },
    });
    const stranger = await hostServer('stranger', { port: taken, host: '0.0.0.0' });
    const api = await runShell('api --verbose', shop.folder);
    await api.serve('api-here', ofApi);
    expect(await api.call(`db:${taken}`)).toBe('');
    expect(await api.call('$(echo $URL | sed "s/.*@//; s,/x,,")')).toBe('db');
    expect(await api.call(`twin:${ofApi}`)).toBe('');
    expect(await api.call('$TWIN_HOST:$TWIN_PORT')).toBe('twin');
    expect(await api.call(`cache:${published}`)).toBe('cache');
    expect(await api.call(`web:${ofWeb}`)).toBe('web');
    expect(stranger.connections()).toBe(0);
    expect(api.output().stderr).toMatch(new RegExp(`Rewrote URL: db:${taken} -> 127`));
    expect(api.output().stderr).not.toMatch(/hunter2/);

    const web = await runShell('web', shop.folder);
    await web.serve('web-here', ofWeb);
    await expect.poll(() => api.call(`web:${ofWeb}`)).toBe('web-here');
    expect(await web.call(`api:${ofApi}`)).toBe('api-here');
    expect(await api.call('$TWIN_HOST:$TWIN_PORT')).toBe('twin');
    expect((await web.end()).status).toBe(0);
    await expect.poll(() => api.call(`web:${ofWeb}`)).toBe('web');
    await api.end();
    expect(await sessions()).toEqual([]);
  },
  240_000,
);

tidyTest(
  'it aliases a service that publishes the port, is to stop, or was never created',
  async () => {
    const [port, other] = [await freePort(), await freePort()];
    const shop = await composeProject(
      {
        services: {
          api: service([serve.greeting('container', port)], {
            ports: [`127.0.0.1:${port}:${port}`],
          }),
          worker: service([]),
          fresh: service([], {
            expose: [other],
            secrets: ['key'],
            profiles: ['extra'],
            environment: { PRICE: '5$$', KEY_FILE: '/run/secrets/key', LATE: 'http://late:8123' },
          }),
          late: service([serve.greeting('late', 8123)]),
          db: service([serve.greeting('db', 5432)]),
        },
        secrets: { key: { environment: 'THE_KEY' } },
      },
      'api worker db',
    );
    const before = await holdings();
    const states = async (name: string) => (await inspect(shop.replica(name))).State.Status;

    const api = await runShell('api --verbose', shop.folder);
    expect(api.output().stderr).toMatch(new RegExp(`An alias .* since it publishes port ${port}`));
    await api.serve('host', port);
    await expect.poll(() => fetchFrom(shop.replica('db'), `api:${port}`)).toBe('host');
    expect(await api.call('db:5432')).toBe('db');
    await api.end();
    await expect.poll(() => greeting(port)).toBe('container');

    const worker = await runShell('worker --stop', shop.folder);
    expect(await states('worker')).toBe('exited');
    await shop.compose('start worker');
    await expect.poll(() => states('worker')).toBe('exited');
    await worker.end();
    expect(await holdings()).toEqual(before);

    const fresh = await runShell('fresh --no-names', shop.folder, { THE_KEY: 'sesame' });
    expect(await fresh.ask('echo $PRICE; cat $KEY_FILE')).toBe('5$\nsesame');
    await fresh.serve('fresh', other);
    await expect.poll(() => fetchFrom(shop.replica('db'), `fresh:${other}`)).toBe('fresh');
    await shop.compose('up -d late');
    await expect.poll(() => fresh.call('${LATE#http://}')).toBe('late');
    const key = await fresh.ask('echo $KEY_FILE');
    await fresh.end();
    expect(existsSync(key)).toBe(false);
  },
  240_000,
);

tidyTest(
  'the command owns the terminal and the signals, and a slip changes nothing',
  async () => {
    const port = await freePort();
    const shop = await composeProject({
      services: {
        api: service([serve.greeting('api', port)]),
        db: service([serve.greeting('db', 5432)]),
      },
    });
    const [cwd, before] = [shop.folder, await holdings()];
    const counter = join(cwd, 'count.cjs');
    writeFileSync(
      counter,
      `let n = 0; process.on('SIGINT', () => n++).on('SIGUSR2', () => process.exit(40 + n));
     process.stdin.on('data', () => process.exit(40 + n)); console.log('tty', process.stdin.isTTY);`,
    );
    const screen = await terminal();
    await screen.press(`portside run -p ${shop.name} -- node ${counter}; echo status $?`, 'Enter');
    await screen.shows(/Your command can reach api:\d+, db:5432\.\s+tty true/);
    for (let times = 0; times < 3; times++) await screen.press('C-c').then(() => sleep(300));
    await screen.press('q', 'Enter');
    await screen.shows('status 43');

    const piped = background('setsid', [CLI, ...words(`run -- node ${counter}`)], { cwd });
    await expect.poll(() => piped.output().stdout).toBe('tty undefined');
    for (const signal of ['SIGINT', 'SIGUSR2'] as const)
      await sleep(300).then(() => piped.child.kill(signal));
    expect((await piped.done).status).toBe(41);

    await refused('run api', /give the command after --/, { cwd, status: 2 });
    await refused('run api -- no-such-program', /no command "no-such-program"/, {
      cwd,
      status: 127,
    });
    await refused('run apo -- true', /no service named "apo".*\n.*Did you mean "api"/, { cwd });
    await refused('run api 80:x -- true', /is not a port mapping/, { cwd });
    await refused('run --stop -- true', /--stop needs a service/, { cwd });
    await refused('run api -- true', /no Compose file.*\n.*-p/, { cwd: folderWith() });
    await refused('run api -- true', /project other is not up/, {
      cwd,
      env: { COMPOSE_PROJECT_NAME: 'other' },
    });
    const asUser =
      process.getuid?.() === 0 ? words('setpriv --bounding-set -net_bind_service') : ['env'];
    if ((await must('cat', ['/proc/sys/net/ipv4/ip_unprivileged_port_start'])) === '1024') {
      const low = await run(asUser[0]!, [...asUser.slice(1), CLI, ...words('run api 80 -- true')], {
        cwd,
      });
      expect(low.stderr).toMatch(/could not bind port 80: that takes root\n.*run api 80:8080/);
    }
    await hostServer('stranger', { port });
    await refused('run api -- true', /could not bind port \d+: it is in use by the process/, {
      cwd,
    });
    expect(await holdings()).toEqual(before);
  },
  240_000,
);

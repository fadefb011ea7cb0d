import { randomBytes, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { connect } from 'node:http2';
import { dirname, join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect } from 'vitest';
import { composeProject, service } from '../support/compose';
import { startController } from '../support/controller';
import { macWithDesktop } from '../support/desktop';
import {
  engineSocket,
  holdings,
  nodeImage,
  ownEngineTest,
  refused,
  serve,
  sessions,
  start,
  stateOf,
} from '../support/engine';
import { HTTP_SERVICE, hostHttpService, httpClient, httpService, webSocket } from '../support/http';
import { Portside } from '../support/library';
import { apiOverSsh } from '../support/remote';
import {
  CLI,
  docker,
  folderWith,
  must,
  ok,
  portside,
  portsideInBackground,
  run,
  words,
} from '../support/run';
import { freePort, hostServer } from '../support/traffic';
import { withoutRoot } from '../support/user';

/** Answers with the request's headers, and listens on its container's loopback only. */
const MIRROR = {
  image: 'portside-test-node',
  init: true,
  command: [
    'node',
    '-e',
    `http.createServer((asked, answer) => answer.end(JSON.stringify(asked.headers))).listen(3000, '127.0.0.1')`,
  ],
  healthcheck: { test: 'wget -qO- 127.0.0.1:3000', interval: '500ms', retries: 60 },
};
const healthcheck = { test: 'wget -qO- 127.0.0.1', interval: '500ms', retries: 60 };

async function project(more: object = {}) {
  await nodeImage();
  const services = {
    web: httpService({ healthcheck }),
    back_office: { ...MIRROR, networks: ['inner'] },
    db: service([serve.echo(5432)]),
    ...more,
  };
  const shop = await composeProject(
    { services, networks: { inner: { internal: true } } },
    '--wait',
  );
  return { ...shop, cwd: shop.folder, host: (name: string) => `${name}-${shop.name}.localhost` };
}

/** The answer's body, and then its status. */
async function curl(url: string, ...flags: string[]) {
  return (await run('curl', ['-s', '-m', '20', '-w', ' %{http_code}', ...flags, url])).stdout;
}

ownEngineTest(
  'each web service gets a URL on loopback, and a stop leaves nothing',
  async () => {
    const { cwd, host, name } = await project();
    const before = await holdings();
    const { stdout, stderr } = await portside('serve', { cwd });
    const [office, web] = [`http://${host('back-office')}`, `http://${host('web')}`];
    expect(stdout.replace(/ +/g, ' ')).toBe(`${office} -> back_office:3000\n${web} -> web:80`);
    expect(stderr).toContain('Took port 80 of web, which also has 81.');
    expect(stderr).toContain('Left out db (no web port).');
    expect(await curl(web)).toBe('container 200');
    const origin = 'https://elsewhere.test';
    expect(JSON.parse(await must('curl', ['-s', '-H', `Origin: ${origin}`, office]))).toMatchObject(
      {
        host: host('back-office'),
        origin,
        'x-forwarded-proto': 'http',
      },
    );
    expect(await ok('serve', { cwd })).toBe(stdout);
    const listeners = await must('ss', words('-Hltn sport = :80'));
    expect(listeners.match(/\S+:80\b/g)!.sort()).toEqual(['127.0.0.1:80', '[::1]:80']);

    const unknown = await curl('http://other.localhost');
    expect(unknown).toMatch(/ 404$/);
    expect(unknown.match(/(?<=href="\/\/)[^/]+/g)).toEqual([host('back-office'), host('web')]);
    for (const foreign of [
      '127.0.0.1',
      'example.test',
      `${host('web')}.example.test`,
      `${host('web')}:80@a`.replace('.localhost', ''),
    ])
      expect(await curl('http://127.0.0.1', '-H', `Host: ${foreign}`)).toMatch(
        /^This port serves only.* 421$|400$/s,
      );

    await refused(
      `serve back_office --as ${host('web')}`,
      /the name web-shop-\w+.localhost is taken by session web-serve/,
      { cwd },
    );
    await refused('serve db', /db has no web port, since 5432 is usually PostgreSQL/, { cwd });
    await refused('serve web --as a_b', /not one DNS label.*as in a-b/s, { cwd });
    await refused('expose web 80:80', /in use by session/, { cwd });
    expect(await curl(web)).toBe('container 200');
    await ok(`stop ${host('web')}`);
    expect(await curl(web)).toMatch(/no such name.* 404$/s);
    await refused('stop -p another', /no Compose project named/);
    expect(await ok(`stop -p ${name}`)).toMatch(/^Stopped back_office-serve \S+$/);
    expect(await holdings()).toEqual(before);
  },
  { tags: ['docker-20', 'remapped'] },
);

ownEngineTest(
  'streams, WebSockets, HTTP/2 and uploads pass, while other names come and go',
  async () => {
    const { cwd, host } = await project();
    await start('serve web', { cwd });
    await start('serve web 81 --as rpc', { cwd });
    const headers = { host: host('web') };
    const [say, keptAlive] = [await webSocket(80, headers), httpClient(80)];
    const stream = await httpClient(80).open('/stream', headers);
    expect(String((await once(stream, 'data'))[0])).toBe('container begins\n');
    const rest = text(stream);
    expect(await keptAlive('/', headers)).toBe('container');

    await ok(`stop ${(await start('serve back_office', { cwd })).name}`);
    expect(await say('a')).toBe('container got a');
    expect([await keptAlive('/finish', headers), keptAlive.connections()]).toEqual([
      'container',
      1,
    ]);
    expect(await rest).toBe('container ends\n');

    const upload = randomBytes(50_000_000);
    const echoed = await run('curl', ['-s', '-T', '-', `http://${host('web')}/echo`], {
      input: upload,
    });
    expect(echoed.bytes.equals(upload)).toBe(true);

    const session = connect('http://127.0.0.1');
    const call = session.request({
      ':method': 'POST',
      ':authority': 'rpc.localhost',
      ':path': '/test.Talk/Chat',
      'content-type': 'application/grpc',
      te: 'trailers',
    });
    const trailers = once(call.end(Buffer.from('\0\0\0\0\x01a')), 'trailers');
    expect(await text(call)).toContain('container got a');
    expect((await trailers)[0]['grpc-status']).toBe('0');
    session.destroy();
  },
);

ownEngineTest(
  'a URL follows restarts, a filter, a fault and a run, and says when its service is down',
  async () => {
    const { cwd, host, compose, target } = await project();
    const url = `http://${host('web')}`;
    const { name } = await start('serve web', { cwd });
    for (const line of ['restart -t 0 web', 'up -d --force-recreate -t 0 web']) {
      await compose(line);
      await expect.poll(() => curl(url)).toBe('container 200');
    }
    await docker('rm -f portside-router-http-80');
    await expect.poll(() => curl(url)).toBe('container 200');
    {
      const mine = await hostHttpService('mine');
      const filter = await start(`redirect ${target('web')} 80:${mine.http} --header x-dev:one`);
      await using _ = await new Portside().fault(target('web'), 80, { status: 418, path: '/tea' });
      await expect.poll(() => curl(url, '-H', 'x-dev: one')).toBe('mine 200');
      expect([await curl(url), await curl(`${url}/tea`)]).toEqual(['container 200', '418']);
      await ok(`stop ${filter.name}`);
    }
    for (const flags of ['', '--stop']) {
      const port = await freePort();
      const running = portsideInBackground(
        `run web 80:${port} ${flags} -- node ${HTTP_SERVICE} mine ${port}`,
        { cwd },
      );
      await expect.poll(() => curl(url)).toBe('mine 200');
      const late = await start('serve web --as late', { cwd });
      expect(await curl('http://late.localhost')).toBe('mine 200');
      running.child.kill();
      await running.done;
      for (const each of [url, 'http://late.localhost'])
        await expect.poll(() => curl(each)).toBe('container 200');
      await ok(`stop ${late.name}`);
    }
    await compose('stop -t 0 web');
    await expect
      .poll(() => curl(url))
      .toMatch(new RegExp(`<h1>${host('web')} is not answering.* 50[23]$`, 's'));
    expect(await stateOf(name)).toBe('waiting');
  },
);

ownEngineTest('where port 80 is taken, all share a high one, also without root', async () => {
  const { cwd, host, target } = await project();
  const stranger = await hostServer('stranger', { port: 80, host: '127.0.0.1' });
  const [program, ...args] = [...(await withoutRoot()).cli, 'serve', target('web'), '--json'];
  expect(JSON.parse(await must(program!, args)).url).toBe(`http://${host('web')}:18080`);
  await refused('serve back_office --port 80', /127.0.0.1:80 is in use/, { cwd });
  await stranger.close();
  await using office = await new Portside().serve(target('back_office'), 3000, { as: 'office' });
  expect(office.url).toBe('http://office.localhost:18080');
  expect(await curl(office.url!)).toContain('"host":"office.localhost:18080"');
  expect(await curl('http://a.localhost:18080')).toContain('href="//office.localhost:18080/"');
  await ok('stop --all');
});

ownEngineTest(
  'HTTPS has an authority that can sign only .localhost, and --inside reaches one name',
  async () => {
    const { cwd, host, replica } = await project({
      app: { image: 'portside-test-node', init: true, command: 'sleep 600' },
    });
    const { stderr, stdout } = await portside('serve web --https --inside --json', { cwd });
    const { url, authority } = JSON.parse(stdout);
    expect([url, stderr]).toEqual([`https://${host('web')}`, expect.not.stringContaining('error')]);
    expect(await curl(url, '--cacert', authority, '-w', ' %{http_version}')).toBe('container 2');
    expect(statSync(join(dirname(authority), 'key.pem')).mode & 0o077).toBe(0);
    expect((await portside('serve back_office --https', { cwd })).stderr).toContain(
      `-i ${authority}`,
    );
    expect(await curl(`https://${host('back-office')}`, '--cacert', authority)).toContain(
      '"x-forwarded-proto":"https"',
    );
    const key = readFileSync(join(dirname(authority), 'key.pem'), 'utf8').split('\n')[2]!;
    expect(
      await docker('exec portside-router-https-443 sh -c', 'cat /run/portside/*.pem'),
    ).not.toContain(key);

    const { issueWithAuthority } = await import('../../src/state/authority');
    const verdicts = [];
    for (const name of ['a.localhost', 'example.test', 'notlocalhost', '127.0.0.1']) {
      const { certificate } = await issueWithAuthority(dirname(dirname(authority)), [name], 1);
      expect(new X509Certificate(certificate).subjectAltName).toContain(name);
      verdicts.push(
        (await run('openssl', ['verify', '-CAfile', authority], { input: certificate })).status ===
          0,
      );
    }
    expect(verdicts).toEqual([true, false, false, false]);

    // A second command adds what the session lacks, and a third takes nothing away.
    const login = await start('serve web --as login', { cwd });
    for (const flags of ['--inside', ''])
      expect((await start(`serve web --as login ${flags}`, { cwd })).id).toBe(login.id);
    const call = `fetch(process.env.ISSUER).then((answer) => answer.text()).then(console.log)`;
    const line = words('run app --no-callers -e ISSUER=http://login.localhost -- node -e');
    expect(await ok([...line, call], { cwd })).toBe('container');
    const ask = (address: string, asked: string) =>
      docker([
        'exec',
        '-e',
        `CA=${readFileSync(authority, 'utf8')}`,
        replica('app'),
        'node',
        '-e',
        `const url = new URL('${address}');
      require(url.protocol.slice(0, -1)).get(url, { ca: process.env.CA, servername: url.host, headers: { host: '${asked}' } },
        (answer) => console.log(answer.resume().statusCode))`,
      ]);
    expect(await ask('http://login.localhost', 'login.localhost')).toBe('200');
    expect(await ask(url, host('web'))).toBe('200');
    expect(await ask(url, host('back-office'))).toBe('421');
    expect(await ok(`stop ${url}/`)).toMatch(/^Stopped web-serve \S+$/);
    await ok('stop --all');
  },
);

ownEngineTest('a label and a file declare URLs', async () => {
  const { cwd, host, compose, name } = await project({
    labelled: httpService({ healthcheck, labels: { 'portside.serve': 'auto' } }),
  });
  await startController();
  await expect.poll(() => curl(`http://${host('labelled')}`)).toBe('container 200');
  expect(await ok('serve labelled', { cwd })).toBe(
    `http://${host('labelled')} -> ${name}-labelled-1:80`,
  );
  await refused('serve labelled --inside', /is taken by session.*--as/s, { cwd });
  const save = (as: string) =>
    writeFileSync(
      join(cwd, 'portside.yaml'),
      `sessions:\n  a: { kind: serve, target: web, ports: 80, as: ${as} }\n  b: { kind: serve, target: labelled, ports: 80, as: b }`,
    );
  save('one');
  expect(await ok('up', { cwd })).toContain('http://one.localhost -> web:80');
  save('two');
  await ok('up', { cwd });
  expect([await curl('http://two.localhost'), await curl('http://one.localhost')]).toEqual([
    'container 200',
    expect.stringMatching(/ 404$/),
  ]);
  save('b');
  await refused('up', /the name b.localhost with http is used by the session a too/, { cwd });
  await ok('down', { cwd });
  await compose('rm -sf labelled');
  await expect.poll(sessions).toEqual([]);
  await expect.poll(() => docker('ps -aq --filter name=portside-router')).toBe('');
});

ownEngineTest('it works on the Mac stand-in, and with --local on a remote engine', async () => {
  const { cwd, host } = await project();
  const [program, ...enter] = (await macWithDesktop()).enter(cwd);
  const onMac = (...line: string[]) => must(program!, [...enter, ...line]);
  const { url } = JSON.parse(await onMac(process.execPath, CLI, 'serve', 'web', '--json'));
  expect(await onMac('curl', '-s', url)).toBe('container');
  await onMac(process.execPath, CLI, 'stop', '--all');

  const before = await holdings();
  const ssh = await apiOverSsh({ address: '127.0.0.1', host: `unix://${await engineSocket()}` });
  ssh.trust();
  const running = portsideInBackground('serve --local', { cwd, env: ssh.env });
  // The router has port 80 on this machine, which is both the laptop and the server here.
  const here = `http://${host('web')}:18080`;
  await expect.poll(() => running.output().stdout || running.output().stderr).toContain(here);
  expect(await curl(here)).toBe('container 200');
  running.child.kill();
  await running.done;
  await expect.poll(holdings).toEqual(before);
});

ownEngineTest('--open gives the URL to the opener, and a failure of that is a note', async () => {
  const { cwd, host } = await project();
  const url = `http://${host('web')}`;
  const PATH = folderWith();
  symlinkSync(await must('which', ['docker']), join(PATH, 'docker'));
  const open = async (script?: string) => {
    if (script) writeFileSync(join(PATH, 'xdg-open'), `#!/bin/sh\n${script}`, { mode: 0o755 });
    const { status, stderr } = await portside('serve web 80 --open', { cwd, env: { PATH } });
    expect(status, stderr).toBe(0);
    return stderr;
  };
  expect(await open()).toContain(`Cannot open ${url} in a browser: spawn xdg-open ENOENT`);
  expect(await open('exit 3')).toContain('xdg-open exited with 3');
  // This opener stays for as long as the command that started it.
  const staying = `echo "$1" >"$PATH/opened"; while kill -0 $PPID; do /bin/sleep 0.1; done`;
  expect(await open(staying)).not.toContain('Cannot open');
  await expect.poll(() => must('cat', [join(PATH, 'opened')])).toBe(url);
  expect(await curl(url)).toBe('container 200');
});

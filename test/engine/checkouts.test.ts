// Commands in a folder, with a second checkout of its project running.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { capturing } from '../support/capture';
import { composeProject, service } from '../support/compose';
import { container, fetchFrom, refused, serve, sessions, start, tidyTest } from '../support/engine';
import { LIBRARY } from '../support/library';
import { folderWith, must, ok, portside, words } from '../support/run';
import { freePort, greeting, hostServer } from '../support/traffic';

const checkout = (name: string) =>
  composeProject({
    services: {
      api: service([serve.greeting(name)], { environment: { WHO: name }, volumes: ['data:/data'] }),
      web: service([serve.greeting(`${name}-web`)]),
    },
    volumes: { data: {} },
  });

tidyTest("a service's name means this folder's project, or the one that -p names", async () => {
  const [one, two] = await Promise.all([checkout('one'), checkout('two')]);
  const here = { cwd: one.folder };
  for (const [flags, project, text] of [
    ['', one, 'one'],
    [`-p ${two.name}`, two, 'two'],
  ] as const) {
    const exposed = await start(`expose api :80 ${flags}`, here);
    expect(await greeting(exposed.port)).toBe(text);
    await ok(`retarget ${exposed.name} web ${flags}`, here);
    expect(await greeting(exposed.port)).toBe(`${text}-web`);
    expect(await ok(`env api ${flags}`, here)).toContain(`WHO=${text}`);
    const capture = await capturing(`api ${flags}`, one.folder);
    expect((await capture.interrupt()).stderr).toContain(`Capturing ${project.replica('api')}`);
    expect(await ok(`volume backup api -o ${text}.tar ${flags}`, here)).toContain(project.name);
    await start(`alias api 80 --to web ${flags}`, here);
    expect(await fetchFrom(project.replica('web'), 'api:80')).toBe(`${text}-web`);
  }
  await refused('expose api', /ambiguous\n.*or its project with -p/, { cwd: folderWith() });
  await refused(`env api -p ${two.name}x`, /no Compose project.*\n.*Did you mean/);

  const script = `new (require('${LIBRARY}').Portside)().expose('web', ':80', ...JSON.parse(process.argv[1])).then((s) => console.log(s.ports[0].listen))`;
  const byLibrary = async (...options: object[]) =>
    greeting(Number(await must(process.execPath, ['-e', script, JSON.stringify(options)], here)));
  expect([await byLibrary(), await byLibrary({ project: two.name })]).toEqual([
    'one-web',
    'two-web',
  ]);
});

tidyTest('a name that found a container still finds that one', async () => {
  const [one, two] = await Promise.all([checkout('one'), checkout('two')]);
  await container('', [serve.greeting('plain')], 'web');
  expect(await greeting((await start('expose web :80', { cwd: one.folder })).port)).toBe('plain');
  await one.compose('down -t 0');
  const { port, stderr } = await start('expose api :80', { cwd: one.folder });
  expect(await greeting(port)).toBe('two');
  expect(stderr).toContain(`has no container of api, so the one of ${two.name} is meant`);

  const alias = await start('alias api 80:3000', { cwd: two.folder });
  await one.compose('up -d');
  expect((await start('alias api 80:3000', { cwd: two.folder })).id).toBe(alias.id);
  expect((await start('alias api 80:3000', { cwd: one.folder })).id).not.toBe(alias.id);
});

tidyTest("status says each session's project, and stop names a service's sessions", async () => {
  const [one, two] = await Promise.all([checkout('one'), checkout('two')]);
  await start('expose api :80 --name first', { cwd: one.folder });
  await start('redirect api 80:3000 --name second', { cwd: one.folder });
  await start(`expose ${two.replica('api')} :80 --name third`);
  expect(await ok('status')).toMatch(
    new RegExp(`PROJECT\\n.*first.* ${one.name}\\n.*second.* ${one.name}\\n.*third.* ${two.name}$`),
  );
  expect(await sessions(`-p ${two.name}`)).toMatchObject([{ name: 'third', project: two.name }]);
  await refused(
    'stop api',
    /concern api are first \(shop\S+ second .* third .*`portside stop --target api` stops those of this/,
  );
  expect((await portside('stop second', { cwd: two.folder })).stderr).toContain(
    `second concerns the project ${one.name}`,
  );
  await ok('stop --target api', { cwd: one.folder });
  expect(await sessions()).toMatchObject([{ name: 'third' }]);
  await start('expose web :80 --name fourth', { cwd: one.folder });
  await one.compose('down -t 0');
  expect(await ok(`stop --all -p ${one.name}`)).toMatch(/^Stopped fourth \S+$/);
});

tidyTest('the command in a hint works', async () => {
  const shop = await checkout('api');
  const here = { cwd: shop.folder };
  const [port, mine] = [await freePort(), (await hostServer('host')).port];
  const exposed = () => greeting(port);
  const called = () => fetchFrom(shop.replica('web'), 'api:80');
  for (const [guess, call, answer] of [
    [`expose ${port}:80 api`, exposed, 'api'],
    [`expose api -p ${port}:80 --name it`, exposed, 'api'],
    [`expose -p ${port}:80 api`, exposed, 'api'],
    [`expose api:80 ${port}`, exposed, 'api'],
    [`expose api:${port}:80`, exposed, 'api'],
    [`expose api localhost:${port}`, exposed, 'api'],
    ['expose api:80', () => greeting(80), 'api'],
    [`alias api localhost:${mine}`, called, 'host'],
    [`redirect api:80 http://127.0.0.1:${mine}`, called, 'host'],
    ['redirect api web:80', called, 'api-web'],
  ] as const) {
    const { status, stderr } = await portside(guess, here);
    const [, hinted] = /Run `portside (.*)`/.exec(stderr) ?? [];
    expect([status, hinted], stderr).toEqual([1, expect.any(String)]);
    await ok(words(hinted!), here);
    expect(await call(), `${guess} became ${hinted}`).toBe(answer);
    await ok('stop --all');
  }
});

tidyTest('a mistyped service gets a suggestion', async () => {
  const shop = await checkout('api');
  const here = { cwd: shop.folder };
  await refused('alias aip', /Did you mean "api"/, here);
  expect((await start('alias aip 80', here)).stderr).toContain('Did you mean "api"');
  writeFileSync(
    join(shop.folder, 'portside.yaml'),
    'sessions: { a: { kind: expose, target: wbe } }',
  );
  for (const line of ['plan', 'validate', 'validate --offline']) {
    const { status, stderr } = await portside(line, here);
    expect([status, stderr]).toEqual([0, expect.stringMatching(/a: .*"wbe"\. Did you mean "web"/)]);
  }
});

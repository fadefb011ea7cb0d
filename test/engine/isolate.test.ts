import { appendFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { service } from '../support/compose';
import { APP, refused, serve, tidyTest, uniqueName } from '../support/engine';
import { docker, folderWith, must, portside, run, words } from '../support/run';
import { freePort, greeting } from '../support/traffic';

/** Two checkouts of a project with every kind of fixed name, in folders of one name. */
async function checkouts() {
  const [name, port, external] = [uniqueName('shop'), await freePort(), uniqueName('outer')];
  await docker(`volume create ${external}`);
  onTestFinished(async () => void (await docker(`volume rm ${external}`)));
  const model = {
    name,
    services: {
      web: service([serve.greeting('web')], {
        container_name: `${name}-front`,
        ports: [`127.0.0.1:${port}:80`, `127.0.0.1:${await freePort()}:80`],
        volumes: ['data:/data', 'outer:/outer'],
      }),
      yes: service([], { network_mode: `container:${name}-front`, depends_on: ['web'] }),
      caller: service([]),
      later: { image: APP, profiles: ['tools'], container_name: `${name}-later` },
    },
    networks: { default: { name: `${name}-net` } },
    volumes: { data: { name: `${name}-data` }, outer: { name: external, external: true } },
  };
  const top = folderWith();
  const checkout = (parent: string) => {
    const cwd = join(top, parent, name);
    mkdirSync(cwd, { recursive: true });
    writeFileSync(join(cwd, 'compose.yaml'), JSON.stringify(model));
    onTestFinished(async () => void (await run('docker', words('compose down -v -t 0'), { cwd })));
    return {
      cwd,
      compose: (line: string, ...more: string[]) =>
        must('docker', ['compose', ...words(line), ...more], { cwd }),
    };
  };
  return { name, port, first: checkout('one'), second: checkout('two') };
}

tidyTest(
  'with the override, a second checkout runs beside the first, and shares only what is external',
  async () => {
    const { name, port, first, second } = await checkouts();
    const { cwd } = second;
    await first.compose('up -d');
    await first.compose('exec web touch /data/mine /outer/shared');
    const ids = await first.compose('ps -q');

    // Until then, this folder means the first checkout's containers.
    const warning = `The project ${name} was started from ${first.cwd}`;
    for (const line of ['run caller --no-callers -- true', 'expose web :80 --name borrowed']) {
      const { stderr } = await portside(line, { cwd });
      expect(stderr.split(warning)).toHaveLength(2);
      expect((await portside(line, { cwd: first.cwd })).stderr).not.toContain('was started from');
    }
    await portside('stop borrowed');
    await refused(`isolate -p ${name}`, /was started from .*one/, { cwd });

    const printed = await portside('isolate', { cwd });
    expect(printed.stderr).toContain('save it with `portside isolate -o compose.override.yaml`');
    expect(printed.stderr).toContain(`The project is then named two-${name}`);
    expect(printed.stderr).toContain(`The data in ${name}-data stays there`);
    const written = await portside('isolate -o compose.override.yaml', { cwd });
    expect([written.stdout, written.status]).toEqual(['', 0]);
    const text = () => readFileSync(join(cwd, 'compose.override.yaml'), 'utf8');
    expect(text().trim()).toBe(printed.stdout);

    await second.compose('up -d');
    expect(await first.compose('ps -q')).toBe(ids);
    const [address, own] = (await second.compose('port web 80')).split(':');
    expect([address, Number(own) === port]).toEqual(['127.0.0.1', false]);
    await expect.poll(() => greeting(Number(own))).toBe('web');
    expect(await second.compose('exec web find /data /outer -type f')).toBe('/outer/shared');
    const addresses = await second.compose('exec web hostname -i');
    expect(await second.compose('exec yes hostname -i')).toBe(addresses);
    expect(await second.compose(`exec caller nc ${name}-front 80`)).toBe('web');
    expect(await second.compose('--profile tools config')).not.toContain('container_name');

    // A second run sees through its own override.
    await portside('isolate -o compose.override.yaml', { cwd });
    expect(text().trim()).toBe(printed.stdout);
    appendFileSync(join(cwd, 'compose.override.yaml'), '# mine\n');
    await refused('isolate -o compose.override.yaml', /is not as Portside wrote it/, { cwd });
    await refused(
      'isolate -o compose.yaml',
      /is not as Portside wrote it\s+Name another file\.$/m,
      {
        cwd,
      },
    );
  },
);

tidyTest("beside the user's own override, it says how to have Compose read both", async () => {
  const { second } = await checkouts();
  const { cwd } = second;
  const own = {
    services: { caller: { ports: ['18999:81'] } },
    networks: { default: { ipam: { config: [{ subnet: '10.98.0.0/24' }] } } },
  };
  writeFileSync(join(cwd, 'compose.override.yaml'), JSON.stringify(own));
  expect((await portside('isolate', { cwd })).stderr).toContain('-o compose.isolated.yaml');
  const { stderr } = await portside('isolate -o compose.isolated.yaml -p feature', { cwd });
  expect(stderr).toContain('has the subnet 10.98.0.0/24');
  writeFileSync(join(cwd, '.env'), /COMPOSE_FILE=.*/.exec(stderr)![0]);
  const config = await second.compose('config');
  expect(config).toMatch(/^name: feature$[^]*target: 81/m);
  expect(config).not.toContain('published');
  expect((await portside('isolate -o compose.isolated.yaml', { cwd })).stderr).toMatch(
    /now reads.*named feature/s,
  );
  await refused('isolate', /no Compose file/, { cwd: folderWith() });
});

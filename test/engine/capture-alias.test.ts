import { expect } from 'vitest';
import { capturing } from '../support/capture';
import { composeProject, service } from '../support/compose';
import { runShell } from '../support/connection';
import { kindsAndStates, serve, start, tidyTest } from '../support/engine';
import { HTTP_SERVICE, httpClient } from '../support/http';
import { background, docker, ok } from '../support/run';
import { freePort } from '../support/traffic';

async function shopWithApi() {
  const page = (text: string) => service([serve.page(text)], { init: true });
  const shop = await composeProject({ services: { api: page('container'), web: page('web') } });
  const fetch = (url: string) =>
    docker(`exec ${shop.replica('web')} wget -qO- ${url}`).catch(String);
  return { shop, fetch, api: shop.target('api') };
}

const callsIn = (stdout: string) =>
  stdout
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line))
    .map(({ from, to, path, status }) => `${from} > ${to} ${path} ${status}`);

tidyTest(
  'a capture follows a service to its alias and back, and may begin at the alias',
  async () => {
    const { shop, fetch, api } = await shopWithApi();
    const earlier = await capturing(`${api} --json`);
    // This alias calls its destination from the namespace that is captured.
    const { id } = await start(`alias ${api} 80 --to ${shop.target('web')}`);
    await expect.poll(earlier.starts).toBe(2);
    const later = await capturing(`${shop.replica('api')} 80 --json`);
    expect(await fetch('http://api/?alias')).toBe('web');
    expect(callsIn((await later.interrupt()).stdout)).toEqual(['web > api:80 /?alias 200']);

    await ok(`stop ${id}`);
    await expect.poll(earlier.starts).toBe(3);
    expect(await fetch('http://api/?back')).toBe('container');
    const { stdout, stderr } = await earlier.interrupt();
    expect(callsIn(stdout)).toEqual(['web > api:80 /?alias 200', 'web > api:80 /?back 200']);
    expect(stderr).toContain('2 containers started during the capture');

    await start(`alias fresh-name 80 --network ${shop.name}_default --to ${api}`);
    const ofName = await capturing('fresh-name --json');
    await fetch('http://fresh-name/');
    expect(callsIn((await ofName.interrupt()).stdout)).toEqual(['web > fresh-name:80 / 200']);
  },
);

for (const flags of ['--stop', '--route tunnel']) {
  tidyTest(
    `a capture shows the calls to and from \`run ${flags}\` while the container is stopped`,
    async () => {
      const { shop, fetch, api } = await shopWithApi();
      const port = await freePort();
      const shell = await runShell(`api 80:${port} ${flags}`, shop.folder);
      background(process.execPath, [HTTP_SERVICE, 'process', String(port)]);
      await expect.poll(() => httpClient(port)('/').catch(String)).toBe('process');
      await shop.compose('stop -t 0 api');
      await expect.poll(kindsAndStates).toEqual(['alias ready', 'forward ready']);
      const callOut = (path: string) =>
        shell.ask(
          `python3 -c "import urllib.request as r; print(r.urlopen('http://web${path}', timeout=2).status)"`,
        );
      await expect.poll(() => callOut('/')).toBe('200');
      const capture = await capturing(`${api} --json`);
      expect(await fetch('http://api/in')).toBe('process');
      await callOut('/?out');
      expect(callsIn((await capture.interrupt()).stdout).sort()).toEqual([
        'api > web:80 /?out 200',
        'web > api:80 /in 200',
      ]);
      await shell.end();
    },
  );
}

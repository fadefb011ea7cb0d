import { expect } from 'vitest';
import {
  container,
  holdings,
  inspect,
  network,
  serve,
  sessions,
  start,
  tidyTest,
} from '../support/engine';
import { pathWithPortside } from '../support/examples';
import { withoutKeeper } from '../support/keeper';
import { ok, run } from '../support/run';
import { terminal } from '../support/terminal';
import { freePort, greeting } from '../support/traffic';

tidyTest(
  'the menu exposes a port, validates as one types, stops it, and can be cancelled',
  async () => {
    await container('', [serve.greeting('hello')], '00-web');
    const [port, before] = [await freePort(), await holdings()];
    const { press, shows, screen } = await terminal();
    await press('portside', 'Enter');
    await shows(/Pick a container\s+│ +● 00-web/);
    await press('Enter');
    await shows(/It listens on 0.0.0.0:80[^]*What should happen/);
    await press('Enter');
    await shows('Ports, as HOST:CONTAINER');
    await press('999');
    await shows('port 80999 is out of range');
    await press(...Array(5).fill('BSpace'), `${port}:80`, 'Enter');
    await shows(
      new RegExp(
        `portside expose 00-web ${port}:80\\s+00-web sees .* as local.*\\s+(Started the keeper.*\\s+)?00-web-${port} .* is ready`,
      ),
    );
    expect(await greeting(port)).toBe('hello');
    expect(await screen()).not.toContain('out of range');
    expect((await screen()).split('\n').filter((line) => line.trimEnd().length > 80)).toEqual([]);

    await press('clear; portside menu; echo status $?', 'Enter');
    await shows('Stop a session');
    await press('Enter');
    await shows('What should happen');
    await press('C-c');
    await shows(/Nothing was changed[^]*status 0/);

    await press('clear; portside', 'Enter');
    await shows(/^(?![^]*status 0)[^]*Stop a session/);
    await press('Up', 'Enter');
    await shows('Which session?');
    await press('Enter');
    await shows(`Stopped 00-web-${port}`);
    expect(await holdings()).toEqual(before);
  },
);

tidyTest('the menu redirects only the requests with a header', async () => {
  await container('', [serve.greeting('hello')], '00-api');
  const { press, shows } = await terminal();
  await press('portside', 'Enter');
  await shows(/● 00-api/);
  await press('Enter');
  await shows('What should happen');
  await press('Down', 'Enter');
  await shows('Ports, as CONTAINER:DESTINATION');
  await press(':3000', 'Enter');
  await shows('Where to?');
  await press('Enter');
  await shows('Only some requests?');
  await press('x-dev');
  await shows('"x-dev" is not a header');
  await press(': one', 'Enter');
  await shows(/--header 'x-dev: one'[^]*00-api:80 -> host:3000 \(requests with x-dev: one\)/);
  await ok('stop --all');
  await expect.poll(async () => (await holdings()).join()).not.toContain('portside');
});

tidyTest('status fits a narrow terminal, and respects NO_COLOR and a closed pipe', async () => {
  // The test reads what `status` says of a session that nothing keeps.
  withoutKeeper();
  const { id, name } = await start(`expose ${await container('', [serve.greeting('hello')])} :80`);
  const { press, shows, screen } = await terminal('bash --norc', 44);
  await press('portside status', 'Enter');
  await shows(new RegExp(`ID +${id}\\s+NAME +${name}\\s+KIND`));
  expect(await screen('-e')).toContain('\x1b[32mready');
  await press('clear; NO_COLOR=1 portside status; echo end$?', 'Enter');
  await shows('end0');
  expect(await screen('-e')).toMatch(/STATE +ready/);
  const piped = await run(
    'bash',
    ['-o', 'pipefail', '-c', `portside status | true; portside logs ${id} --follow | true`],
    { env: { PATH: pathWithPortside() } },
  );
  expect(piped).toMatchObject({ status: 0, stderr: expect.stringMatching(/^Nothing keeps .*\n$/) });
});

tidyTest('closing the terminal undoes an attached session', async () => {
  const api = await container(`--network ${await network()}`);
  const { press, shows, close } = await terminal();
  await press(`portside alias ${api} 80:3000 --attach`, 'Enter');
  await shows('Press Ctrl-C');
  await close();
  await expect.poll(() => sessions()).toEqual([]);
  expect((await inspect(api)).State.Running).toBe(true);
});

const shells = {
  'bash --norc': 'source <(portside completion bash)',
  'zsh -f': 'autoload compinit; compinit -u; source <(portside completion zsh)',
  'fish --no-config': 'portside completion fish | source',
};
for (const [shell, load] of Object.entries(shells)) {
  tidyTest(`${shell} completes commands, flags and live names`, async () => {
    await start(
      `expose ${await container('', [serve.greeting('hello')], 'zebr00-web')} :80 --name quagga`,
    );
    const { press, shows } = await terminal(shell);
    await press(`${load}; echo loaded''.`, 'Enter');
    await shows('loaded.');
    await press('portside expo', 'Tab', 'zeb', 'Tab', '--capt', 'Tab');
    await shows('portside expose zebr00-web --capture');
    await press('C-u', 'portside expose zebr00-web ', 'Tab');
    await shows('portside expose zebr00-web 80');
    await press('C-u', 'portside expose zebr00-web 9000:', 'Tab');
    await shows('portside expose zebr00-web 9000:80');
    await press('C-u', 'portside run --hea', 'Tab');
    await shows('portside run --header');
    await press('C-u', 'portside logs qu', 'Tab');
    await shows('portside logs quagga');
  });
}

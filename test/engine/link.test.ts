import { expect, onTestFinished, test } from 'vitest';
import { addressOf, APP, container, fetchFrom, serve, start, uniqueName } from '../support/engine';
import { docker, ok, run } from '../support/run';

test(
  'env --as equals a real --link, and the image drops in as an ambassador',
  { tags: ['docker-20'] },
  async () => {
    const redis = await container(
      '--expose 6379 --expose 53/udp --expose 7000-7002 --expose 8000-8001 -e MODE=a=b',
      [serve.redis, serve.udpGreeting('udp', 53)],
    );
    const consumer = uniqueName('consumer');
    const real = (await docker(`run --rm --name ${consumer} --link ${redis}:my-db ${APP} env`))
      .split('\n')
      .filter((line) => line.startsWith('MY_DB_'));
    expect((await ok(`env ${redis} --as my-db --consumer ${consumer}`)).split('\n').sort()).toEqual(
      real.sort(),
    );

    await start(`expose ${redis} :6379`);
    const [address, ambassador] = [await addressOf(redis, 'bridge'), uniqueName('ambassador')];
    onTestFinished(async () => void (await run('docker', ['rm', '-f', ambassador])));
    const variables = [
      `REDIS_PORT_6379_TCP=tcp://${address}:6379`,
      `DNS_PORT_5353_UDP=udp://${address}:53`,
      'EVIL_PORT_1_TCP=tcp://a,exec=id:1',
    ];
    await docker(`run -d --name ${ambassador} -e ${variables.join(' -e ')} portside-sidecar:1`);
    await expect
      .poll(async () => (await run('docker', ['logs', ambassador])).stderr)
      .toContain('ready');
    const own = await addressOf(ambassador, 'bridge');
    expect(await docker(`exec ${redis} redis-cli -h ${own} ping`)).toBe('PONG');
    expect(await fetchFrom(redis, `${own}:5353`, 'UDP')).toBe('udp');
    expect(await docker(`top ${ambassador}`)).not.toContain('exec=id');
  },
);

import { expect, test } from 'vitest';
import { container, fetchFrom, inVolume, network, serve, start, volume } from '../support/engine';
import { ok, portside } from '../support/run';
import { exchange, greeting, hostServer } from '../support/traffic';

// The suite runs this under userns-remap too, where sidecars of two kinds of root must meet.

test(
  "every kind works on a container that keeps the host's users",
  { tags: ['remapped'] },
  async () => {
    const net = await network();
    const app = await container(`--network ${net} --userns host`, [
      serve.greeting('app', 80, '127.0.0.1'),
    ]);
    const client = await container(`--network ${net}`);
    const { port } = await hostServer('host');
    expect(await greeting((await start(`expose ${app} :80`)).port)).toBe('app');
    expect(await greeting((await start(`forward :${port} --to host`)).port)).toBe('host');
    await start(`alias other 80 --network ${net} --to container/${app}`);
    expect(await fetchFrom(client, 'other:80')).toBe('app');
    await start(`redirect ${app} 81:${port}`);
    expect(await fetchFrom(client, `${app}:81`)).toBe('host');
    const listening = await start('listen :1');
    await exchange(listening.port, 'heard');
    await expect.poll(() => ok(`logs ${listening.id}`)).toContain('heard');
  },
);

test(
  'a volume is copied, and doctor finds the way to the host',
  { tags: ['remapped'] },
  async () => {
    const [source, copy] = [volume(), volume()];
    await inVolume(source, 'echo kept >file; chown 70:71 file');
    await ok(`volume copy ${source} ${copy}`);
    expect(await inVolume(copy, 'stat -c %u:%g file; cat file')).toBe('70:71\nkept');
    expect((await portside('doctor')).stdout).toMatch(/^ok +host route/m);
  },
);

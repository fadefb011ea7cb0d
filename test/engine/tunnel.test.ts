import { expect, test } from 'vitest';
import { container, engineSocket, refused, serve } from '../support/engine';
import { docker, portsideInBackground, type Options } from '../support/run';
import { cableTo, exchange, freePort, greeting, udpClient } from '../support/traffic';

async function exposeLocally(line: string, options?: Options) {
  const local = portsideInBackground(`expose ${line} --local`, options);
  await expect.poll(() => local.output().stderr).toContain('Open on this machine');
  return local;
}

const helpersIn = async (target: string) => {
  const id = await docker(`inspect -f {{.Id}} ${target}`);
  return docker(`ps -aq --filter label=portside.managed.network=container:${id}`);
};

test('the tunnel comes back after a cut cable and a restart, for TCP and UDP', async () => {
  const target = await container('', [serve.greeting('hello'), serve.udpEcho(80)]);
  const cable = await cableTo(await engineSocket());
  const port = await freePort();
  const local = await exposeLocally(`${target} ${port}:80/tcp+udp`, {
    env: { DOCKER_HOST: cable.host },
  });
  expect(local.output().stdout).toContain(`127.0.0.1:${port} -> ${target}:80/udp`);
  const send = udpClient(port);
  const answers = async () => [String(await send('hi', 1000)), await greeting(port)];
  expect(await answers()).toEqual(['hi', 'hello']);

  cable.cut();
  await expect.poll(() => helpersIn(target)).toBe('');
  expect(await greeting(port)).toBe('');
  await cable.plugIn();
  // The first client opens the new tunnel, which may take longer than a datagram is waited for.
  expect(await greeting(port)).toBe('hello');
  expect(await answers()).toEqual(['hi', 'hello']);

  await docker(`restart ${target}`);
  await expect.poll(answers).toEqual(['hi', 'hello']);
  expect(local.output().stderr).toContain(`The tunnel has ended: ${target} has stopped.`);
  local.child.kill('SIGINT');
  expect((await local.done).status).toBe(0);
  expect(await helpersIn(target)).toBe('');
});

test('the sidecar of a laptop that sleeps removes itself, and the laptop makes another', async () => {
  const target = await container('', [serve.greeting('hello')]);
  const port = await freePort();
  const local = await exposeLocally(`${target} ${port}:80`);
  expect(await helpersIn(target)).not.toBe('');
  local.child.kill('SIGSTOP');
  try {
    await expect.poll(() => helpersIn(target), { interval: 1000, timeout: 40_000 }).toBe('');
  } finally {
    local.child.kill('SIGCONT');
  }
  await expect.poll(() => greeting(port)).toBe('hello');
});

test('with an image that lacks LuaJIT, --local still carries TCP, and refuses UDP', async () => {
  const target = await container('', [serve.echo(7)]);
  const port = await freePort();
  const image = '--image portside-test-socat-1.8';
  const local = await exposeLocally(`${target} ${port}:7 ${image}`);
  expect(local.output().stderr).toContain('has no LuaJIT');
  expect(String(await exchange(port, 'hello'))).toBe('hello');
  await refused(
    `expose ${target} :7/udp --local ${image}`,
    /needs LuaJIT in the image to carry UDP/,
  );
});

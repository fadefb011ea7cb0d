import { randomBytes } from 'node:crypto';
import { mkdtempSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test, type TestContext, type TestOptions } from 'vitest';
import { connectEngine } from '../../src/docker/client';
import { findEndpoint } from '../../src/docker/endpoint';
import { parseHolder } from '../../src/docker/holder';
import { runScript } from '../../src/docker/streams';
import { CLI, docker, must, ok, portside, ROOT, run, words, type Options } from './run';
import { runningKeepers } from './keeper-processes';
import { Portside } from './library';
import { readSessions } from '../../src/reconcile/observe/listing';
import { callCommand, readCall } from './traffic';

export const APP = 'portside-test-app';

/** The folder of the private engine that this run has to itself, if it has one. */
export const LAB = process.env.PORTSIDE_TEST_LAB ?? '';
export const unpacked = (path: string) => join(dirname(LAB), 'debian-12', path);
export const labScript = (name: string, args: string[], options?: Options) =>
  must('bash', [join(ROOT, 'scripts/lab', name), ...args], options);

/** What every test asks goes through the API, since each start of the Docker CLI is slow. */
export const engine = connectEngine(findEndpoint({}, process.env));
export const api = engine.docker;
const library = new Portside();

export const idsOf = async (filters: Record<string, string[]>) =>
  (await api.listContainers({ all: true, filters })).map(({ Id }) => Id.slice(0, 12));
const remove = (name: string) =>
  api
    .getContainer(name)
    .remove({ force: true, v: true })
    .catch(() => undefined);

const hasImage = (name: string) =>
  api
    .getImage(name)
    .inspect()
    .then(Boolean, () => false);

/** Stops the sessions that concern a Compose project's services. */
export async function stopSessionsOf(project: string) {
  for (const { id, target, destination, spec } of await readSessions(engine)) {
    const references = [target, destination, spec.target];
    if (references.some((each) => each?.startsWith(`service/${project}/`)))
      await library.stop(id).catch(() => undefined);
  }
}

type Body = (context: TestContext) => Promise<void>;

/** A test that may act on every session, as `prune` and the controller do. It stops all at its end. */
export function tidyTest(name: string, body: Body, options?: number | TestOptions) {
  const guarded: Body = async (context) => {
    if (!process.env.PORTSIDE_TEST_CLEAR)
      throw new Error('Run it with `npm test`, which checks that the engine holds no session.');
    onTestFinished(async () => {
      if ((await idsOf({ label: ['portside.managed.id'] }))[0]) await portside('stop --all');
    });
    await body(context);
  };
  test(name, typeof options === 'number' ? { timeout: options } : (options ?? {}), guarded);
}

/** A test that restarts, configures or pairs engines. */
export function ownEngineTest(name: string, body: Body, options?: number | TestOptions) {
  const guarded: Body = async (context) => {
    const reason = 'it needs an engine of its own, which takes root on Debian 12';
    if (!LAB && process.env.CI) throw new Error(`A skip is a failure in CI: ${reason}`);
    context.skip(!LAB, reason);
    await body(context);
  };
  tidyTest(name, guarded, options);
}

/** The path of the engine's socket. */
export async function engineSocket() {
  const url = await docker('context inspect --format {{.Endpoints.docker.Host}}');
  return url.replace('unix://', '');
}

/** An image that has Node. The lab makes it only for the tests that ask. */
export async function nodeImage() {
  if (LAB && !(await hasImage('portside-test-node'))) await labScript('images.sh', ['node']);
  return 'portside-test-node';
}

/** Makes one of the lab's images the default sidecar image. */
export async function useSidecar(variant: 'musl' | 'glibc') {
  // Outside the lab the image is the real one.
  if (await hasImage(`portside-test-${variant}`))
    await api.getImage(`portside-test-${variant}`).tag({ repo: 'portside-sidecar', tag: '1' });
}

/** Runs nft in a container's network namespace, or in the host's. */
export const nft = (network: string, line: string) =>
  docker(`run --rm --userns host --network ${network} --cap-add NET_ADMIN ${APP} nft ${line}`);

export const uniqueName = (stem: string) => `${stem}-${randomBytes(3).toString('hex')}`;

/** Sidecars on a network would keep it from being removed. */
export async function removeNetwork(name: string) {
  await Promise.all((await idsOf({ network: [name] })).map(remove));
  await api
    .getNetwork(name)
    .remove()
    .catch(() => undefined);
}

export async function network(flags = '') {
  const name = uniqueName('net');
  await docker(`network create ${flags} ${name}`);
  onTestFinished(() => removeNetwork(name));
  return name;
}

export function volume() {
  const name = uniqueName('vol');
  onTestFinished(
    async () =>
      void (await api
        .getVolume(name)
        .remove()
        .catch(() => undefined)),
  );
  return name;
}

export const inVolume = (name: string, script: string) =>
  docker(`run --rm -v ${name}:/v -w /v ${APP} sh -ec`, script);

/** A new volume that this script has filled. */
export async function filledVolume(script: string) {
  const name = volume();
  await inVolume(name, script);
  return name;
}

/** The same as `inVolume`, once a restore is under way. Before that, it would refuse beside a container of ours. */
export async function inRestore(name: string, script: string) {
  const [helper] = await idsOf({ volume: [name], name: ['portside-helper'] });
  return helper ? inVolume(name, script) : '';
}

/** Shell lines for the servers that a test container can run. */
export const serve = {
  greeting: (text: string, port = 80, address = '0.0.0.0') => {
    const listen = address.includes(':')
      ? `TCP6-LISTEN:${port},bind=[${address}]`
      : `TCP4-LISTEN:${port},bind=${address}`;
    return `echo ${text} >/tmp/${port}; socat -U ${listen},fork,reuseaddr,backlog=512 OPEN:/tmp/${port} &`;
  },
  echo: (port: number, address = '0.0.0.0') =>
    `socat TCP4-LISTEN:${port},bind=${address},fork,reuseaddr,backlog=512 EXEC:cat,nofork &`,
  udpEcho: (port: number, address = '0.0.0.0') =>
    `socat -b 65536 UDP4-RECVFROM:${port},bind=${address},fork PIPE &`,
  udpGreeting: (text: string, port: number) =>
    `socat UDP4-RECVFROM:${port},fork SYSTEM:'read _; echo ${text}' &`,
  tcpAndUdpGreeting: (text: string, port = 80): string[] => [
    serve.greeting(text, port),
    serve.udpGreeting(text, port),
  ],
  page: (text: string, port = 80, file = 'index.html') =>
    `mkdir -p /tmp/www; echo ${text} >/tmp/www/${file}; httpd -p ${port} -h /tmp/www;`,
  redis: 'redis-server --protected-mode no --dir /tmp >/dev/null &',
};

export const asScript = (servers: string[]) =>
  `trap exit TERM; ${servers.join(' ')} sleep 86400 & wait`;

/** The container of this name, which the test is about to make, is removed with the test. */
export function removedWithTest(name: string) {
  onTestFinished(async () => void (await remove(name)));
  return name;
}

/** Waits for the ports that these servers open at once. A line that waits or loops first is the test's own concern. */
async function untilListening(name: string, servers: string[]) {
  const ports = servers
    .filter((line) => !/\b(sleep|until|while)\b/.test(line.replace(/'[^']*'/g, '')))
    .flatMap((line) => [...line.matchAll(/(?:LISTEN:|RECVFROM:|httpd -p )(\d+)/g)])
    .map(([, port]) => Number(port).toString(16).toUpperCase().padStart(4, '0'));
  if (ports.length === 0) return;
  const isOpen = ports.map((port) => `grep -qs ':${port} 0*:0000 ' /proc/net/[tu][cd]p*`);
  await runScript(
    engine,
    name,
    `for try in $(seq 100); do ${isOpen.join(' && ')} && break; sleep 0.05; done`,
  );
}

export async function container(flags: string, servers: string[] = [], name = uniqueName('app')) {
  removedWithTest(name);
  await docker(`run -d --name ${name} ${flags} ${APP} sh -c`, asScript(servers));
  await untilListening(name, servers);
  return name;
}

export interface SessionJson {
  id: string;
  name: string;
  kind: string;
  source: string;
  state: string;
  reason: string | null;
  fingerprint?: string;
  ports: { protocol: string; address: string; listen: number; to: number; relay: string }[];
}

/** Starts a session that is stopped with the test. */
export async function start(line: string | string[], options?: Options) {
  const { status, stdout, stderr } = await portside([...words(line), '--json'], options);
  if (status !== 0) throw new Error(`portside ${line} gave ${status}: ${stderr}`);
  const session: SessionJson = JSON.parse(stdout);
  onTestFinished(async () => {
    if (options?.env?.DOCKER_HOST) await portside(`stop ${session.id}`, options);
    else await library.stop(session.id).catch(() => undefined);
  });
  return { ...session, port: session.ports[0]!.listen, stderr };
}

/** Tests poll this, so with no argument it asks the library and starts no process. */
export const sessions = async (name = '', options?: Options): Promise<SessionJson[]> =>
  JSON.parse(
    name || options
      ? await ok(`status --json ${name}`, options)
      : JSON.stringify(await library.status()),
  );
export const kindsAndStates = async () =>
  (await sessions()).map(({ kind, state }) => `${kind} ${state}`);
export const stateOf = async (name: string) => (await library.status(name))[0]!.state;

export function sidecars(id: string, role = '') {
  const fields = [`id=${id}`, ...(role ? [`role=${role}`] : [])];
  return idsOf({ label: fields.map((field) => `portside.managed.${field}`) });
}

export const inspect = async (name: string) =>
  JSON.parse(JSON.stringify(await api.getContainer(name).inspect()));
export const isRunning = async (name: string) => (await inspect(name)).State.Running;
export const addressOf = async (name: string, net: string): Promise<string> =>
  (await inspect(name)).NetworkSettings.Networks[net].IPAddress;

/** All that the engine holds, to compare before and after. A running keeper's locks and helpers come and go, and are left out. */
export async function holdings() {
  const keepers = runningKeepers();
  const [allContainers, listed, networks] = await Promise.all([
    api.listContainers({ all: true }),
    api.listVolumes(),
    api.listNetworks(),
  ]);
  keepers.push(...runningKeepers());
  const isLasting = ({ Labels }: { Labels?: Record<string, string> }) =>
    !['lock', 'helper'].includes(Labels?.['portside.managed.type'] ?? '') ||
    !keepers.includes(parseHolder(Labels?.['portside.managed.holder'] ?? '').pid);
  const containers = allContainers.filter(isLasting);
  const volumes = (listed.Volumes ?? []).filter(isLasting);
  return [
    ...containers.map(
      ({ Names, State }) =>
        `${Names.find((name) => name.lastIndexOf('/') === 0)?.slice(1)}:${State}`,
    ),
    ...[...volumes, ...networks].map(({ Name }) => Name),
  ].sort();
}

/** Expects one clear refusal. */
export async function refused(
  line: string | string[],
  message: RegExp,
  options?: Options & { status?: number },
) {
  const { status, stdout, stderr } = await portside(line, options);
  expect(stderr).toMatch(message);
  expect(stderr).not.toMatch(/^\s+at /m);
  expect({ status, stdout }).toEqual({ status: options?.status ?? 1, stdout: '' });
}

/** What a container gets from an address: an answer, '' for a refusal, or HANG. */
export async function fetchFrom(client: string, address: string, protocol = 'TCP', patience = 5) {
  const lines = await runScript(engine, client, callCommand(address, protocol, patience));
  return readCall(lines.join('\n'), protocol);
}

/** Another engine, joined to this namespace by a cable: we are 10.77.0.1, and it is 10.77.0.2. */
export async function secondEngine() {
  const folder = mkdtempSync(join(dirname(LAB), 'e'));
  const env = { DOCKER_HOST: `unix://${folder}/docker.sock` };
  const inside = (line: string) => labScript('engine.sh', ['exec', folder, ...words(line)]);
  onTestFinished(async () => {
    await run('ip', words('link del cable'));
    await labScript('engine.sh', ['remove', folder]);
  });
  await labScript('engine.sh', ['start', folder]);
  await must('ip', words(`link add cable type veth peer name cable netns ${folder}/net`));
  await must('sh', ['-c', 'ip address add 10.77.0.1/24 dev cable && ip link set cable up']);
  await inside('ip address add 10.77.0.2/24 dev cable');
  await inside('ip link set cable up');
  const share = (image: string) =>
    must('sh', ['-c', `docker save ${image} | docker -H ${env.DOCKER_HOST} load`]);
  await share('portside-sidecar:1');
  return {
    address: '10.77.0.2',
    host: env.DOCKER_HOST,
    env,
    /** The words that run a command in its network namespace. */
    enter: ['nsenter', `--net=${folder}/net`],
    inside,
    share,
    docker: (line: string, ...more: string[]) => must('docker', [...words(line), ...more], { env }),
  };
}

/** A rootless engine in a namespace of its own. `flags` go to rootlesskit. */
export async function rootlessEngine(flags: string) {
  const folder = mkdtempSync(join(dirname(LAB), 'e'));
  const env = { DOCKER_HOST: `unix://${folder}/docker.sock` };
  onTestFinished(async () => void (await labScript('engine.sh', ['remove', folder])));
  await labScript('engine.sh', ['start', folder, 'rootless'], {
    env: { ROOTLESSKIT_FLAGS: flags },
  });
  const inside = (program: string, args: string[]) =>
    run('bash', [join(ROOT, 'scripts/lab/engine.sh'), 'exec', folder, program, ...args]);
  await must('sh', ['-c', `docker save portside-sidecar:1 | docker -H ${env.DOCKER_HOST} load`]);
  return {
    inside,
    portside: (line: string) => inside(process.execPath, [CLI, ...words(line)]),
    docker: (line: string, ...more: string[]) => must('docker', [...words(line), ...more], { env }),
    net: join(folder, 'net'),
  };
}

/** An image made from another by Dockerfile lines. */
export async function image(dockerfile: string, name = uniqueName('image')) {
  await must('docker', ['build', '-q', '--force-rm', '-t', name, '-'], {
    input: dockerfile,
    env: { DOCKER_BUILDKIT: LAB ? '0' : undefined },
  });
  onTestFinished(async () => void (await run('docker', ['rmi', '-f', name])));
  return name;
}

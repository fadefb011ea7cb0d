// The rules about `status`, and about what is left at the end. held.ts has those about connections.
import { setTimeout as sleep } from 'node:timers/promises';
import type { SessionInfo } from '../../src/model/api';
import { holdings, idsOf, nft } from '../support/engine';
import { runningInBackground } from '../support/keeper-processes';
import { must, words } from '../support/run';
import { ANSWER_MS } from './held';
import { until, type Rule } from './journal';
import type { Expectation, Scene, Use } from './scene';

/** The sessions on a path that `status` does not call ready. */
function unready({ sessions, shares, faults }: Expectation, status: SessionInfo[]) {
  return [...sessions, ...faults, ...(shares ? [shares] : [])].flatMap(
    ({ title, matches, count = () => 1 }) => {
      const listed = status.filter((each) => matches(each, status));
      if (listed.filter(({ state }) => state === 'ready').length >= count()) return [];
      const session = listed.find(({ state }) => state !== 'ready');
      return session ? `${title} is ${session.state}: ${session.reason}` : `${title} is not listed`;
    },
  );
}

/** Sessions that no use accounts for. */
function strays(paths: Expectation[], status: SessionInfo[]) {
  const wanted = paths.flatMap(({ sessions, faults }) => [...sessions, ...faults]);
  return status.filter((each) => !wanted.some(({ matches }) => matches(each, status)));
}

/** A killed run's command keeps its callers until the keeper has removed the session, which `status` calls broken meanwhile. */
function isStillTaken({ service }: Expectation, left: SessionInfo[]) {
  return left.some(
    ({ state, set, target }) =>
      state === 'broken' &&
      target === service.name &&
      set?.startsWith(`${service.checkout.project}@`),
  );
}

/** `ready` does not promise that a service's own server has started. */
function absentServers({ services, uses, hub }: Scene) {
  return services
    .filter((service) => ![...uses.values()].some(({ stops }) => stops === service))
    .filter(({ peer, replicas }) => hub.named(peer).length !== replicas)
    .map(({ peer, replicas }) => `${hub.named(peer).length} of ${replicas} ${peer} run`);
}

/**
 * Reads `status` and calls the paths in turns, until `isOver`. A path breaks the rule if two calls in a row go wrong
 * while `status` says ready before, between and after them. One such call could have met a repair between two readings.
 */
async function watchStatus(
  scene: Scene,
  paths: Expectation[],
  call: (path: Expectation) => Promise<string[]>,
  obstacles: (status: SessionInfo[], wrong: string[]) => string[],
  rule: Rule,
) {
  const { journal } = scene;
  const strikes = new Map<Expectation, string[]>();
  await until(rule, async () => {
    const status = await scene.status();
    const left = strays(scene.expectations(), status);
    const wrong: string[] = [];
    const check = async (path: Expectation) => {
      if (unready(path, status).length > 0 || isStillTaken(path, left))
        return void strikes.delete(path);
      const earlier = strikes.get(path) ?? [];
      if (earlier.length === 2 && path.sessions.length > 0)
        journal.broke(
          'ready',
          `${path.title} must reach ${path.place}, and got ${earlier.join(', then ')}`,
        );
      const others = await call(path);
      if (path.sessions.length > 0) journal.checked('ready');
      if (others.length === 0) return void strikes.delete(path);
      strikes.set(path, [...earlier, others.join(' and ')]);
      wrong.push(`${path.title} gets ${others.join(' and ')}`);
    };
    await Promise.all(paths.map(check));
    // Each reading runs programs in many sidecars, and would take a core from the repairs.
    if (status.some(({ state }) => state === 'broken')) await sleep(500);
    return obstacles(status, wrong);
  });
}

/** Waits until every session is ready and every path leads to its place, and checks the rules on the way. */
export async function settle(scene: Scene, rule: Rule = 'recovers') {
  const { hub, held, uses, journal } = scene;
  const paths = scene.expectations();
  await until(rule, () => absentServers(scene));
  await watchStatus(
    scene,
    paths,
    async (path) => (await hub.ask(path, ANSWER_MS)).filter((place) => place !== path.place),
    (status, wrong) => [
      ...new Set(paths.flatMap((path) => unready(path, status))),
      ...strays(paths, status).map(
        ({ set, name, state }) => `${set}/${name} is still listed, as ${state}`,
      ),
      ...wrong,
    ],
    rule,
  );
  journal.checked(rule);
  await Promise.all([held.awaitSignsOfLife(), ...[...uses.values()].map((use) => use.check?.())]);
}

/**
 * A suspended command answers nobody, but while `status` says ready, nobody else may answer in its place. A tunnel
 * keeps its callers waiting until it gives up, so the check begins then.
 */
export async function checkWhileSuspended(scene: Scene, { command, hasTunnel }: Use) {
  const path = scene
    .expectations()
    .find(({ from, place }) => from.endsWith('container') && place.startsWith(`${command} on `))!;
  const call = async () =>
    (await scene.hub.ask(path, 1000)).filter((place) => place !== 'Error: no answer');
  const faults = scene.journal.faults.length;
  await until('recovers', () => absentServers(scene));
  if (hasTunnel)
    await until('answers', async () => ((await call()).length > 0 ? [] : ['the tunnel holds on']));
  await watchStatus(
    scene,
    [path],
    call,
    (status, wrong) =>
      scene.journal.faults.length > faults || unready(path, status).length > 0 ? [] : wrong,
    'ready',
  );
}

/** All that Portside could leave behind in the engine, beside it, and on the user's machine. */
export async function inventory({ machine }: Scene) {
  // A replica may come back under another number.
  const held = (await holdings()).map((item) => item.replace(/-\d+:/, ':'));
  const tables = await must('nft', words('list tables'));
  const listeners = (await machine.execute(words('ss -Hltun'))).stdout.split('\n');
  return [
    ...held,
    ...tables.split('\n').filter((table) => table.includes('portside')),
    ...listeners.map((line) => `a listener on ${line.split(/\s+/)[4]}`),
    ...machine.stateFiles(),
  ];
}

/** Ends every use, and compares the engine and the machine with `before`. */
export async function checkAfterwards(scene: Scene, before: string[]) {
  const { uses, services, held, journal } = scene;
  for (const slot of [...uses.keys()]) await scene.end(slot);
  await settle(scene, 'asBefore');
  await held.release();
  for (const service of services.filter(({ replicas }) => replicas > 1)) {
    service.replicas = 1;
    await service.checkout.compose(`up -d ${service.name}`);
  }
  // The keeper may clear what an earlier test's killed command left.
  const usersOwn = before.filter((item) => !item.startsWith('portside-'));
  await until('asBefore', async () => {
    const now = await inventory(scene);
    // The pids in the keeper's log will not do, since a long round uses each number many times.
    const running = (['keeper', 'carrier'] as const).flatMap((command) =>
      runningInBackground(command).map((pid) => `the ${command} ${pid} runs on`),
    );
    return [
      ...now.filter((item) => !before.includes(item)).map((item) => `${item} is left`),
      ...usersOwn.filter((item) => !now.includes(item)).map((item) => `${item} is gone`),
      ...running,
    ];
  });
  const containers = await idsOf({ label: [`com.docker.compose.project=${scene.first.project}`] });
  containers.push(
    ...(await idsOf({ label: [`com.docker.compose.project=${scene.second.project}`] })),
  );
  const tables = await Promise.all(containers.map((id) => nft(`container:${id}`, 'list tables')));
  if (tables.join().includes('portside'))
    journal.broke('asBefore', `containers have ${tables.join(' ')}`);
}

// What a user does with Portside. To cross another command with the events, add it to ACTIONS.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort } from '../support/traffic';
import { slowFault, statusFault } from './faults';
import { Stuck, until } from './journal';
import { PORTS, type Service } from './project';
import { fromWeb, HOST, named, STUB, type Scene, type Use } from './scene';
import { connect, run } from './stand-ins';

export interface Action {
  /** What it occupies. A use that is there already ends first. */
  slot: string;
  begin(scene: Scene): Promise<Use>;
}

const exposed = (service: Service, port: number, listen: number, session: string) => ({
  from: HOST,
  address: `127.0.0.1:${listen}`,
  service,
  port,
  via: named(session),
});

const toStub = (service: Service, port: number, to: number, session: string) => ({
  service,
  port,
  place: `${STUB} on ${to}`,
  session: named(session),
});

/** The file exposes the database on its own port, which a `run` wants too. */
async function file(scene: Scene): Promise<Use> {
  const { first, machine, stubPorts } = scene;
  const { db, mail } = first.services;
  // With one loopback address, the other checkout's database may have that port, and a refusal would be right.
  if (machine.isDesktop) await scene.end('second/api');
  const ports = `${mail.port}:${stubPorts.file}`;
  const sessions = {
    'file-db': { kind: 'expose', target: 'db', ports: db.port },
    'file-mail': { kind: 'redirect', target: 'mail', ports, to: machine.engineHost },
  };
  writeFileSync(join(first.folder, 'portside.yaml'), JSON.stringify({ sessions }));
  await machine.portside('up', first.folder);
  return {
    concerns: [db, mail],
    paths: [{ ...exposed(db, db.port, db.port, 'file-db'), isPublished: true }],
    diversions: [toStub(mail, mail.port, stubPorts.file, 'file-mail')],
    startAgain: () => machine.portside('up', first.folder),
    end: () => machine.portside('down', first.folder),
  };
}

/** An exposed port goes wherever a `run` has the service's callers go. */
async function expose(scene: Scene): Promise<Use> {
  const { first, machine, uses } = scene;
  const { api } = first.services;
  const listen = await freePort();
  // A port cannot be exposed while a `run` has its service stopped.
  if (uses.get('first/api')?.stops) await scene.end('first/api');
  await machine.portside(`expose api ${listen}:${api.port} --name exposed`, first.folder);
  return {
    concerns: [api],
    paths: [{ ...exposed(api, api.port, listen, 'exposed'), isPublished: true }],
    end: () => machine.portside('stop exposed'),
  };
}

/** A URL follows its service as an exposed port does. The router passes a reset on as a close, as Docker's proxy does. */
async function serve({ first, machine }: Scene): Promise<Use> {
  const { api } = first.services;
  const listen = await freePort();
  const start = () =>
    machine.portside(`serve api ${api.port} --as api --port ${listen} --name served`, first.folder);
  await start();
  const headers = { host: 'api.localhost' };
  return {
    concerns: [api],
    paths: [{ ...exposed(api, api.port, listen, 'served'), headers, isPublished: true }],
    startAgain: start,
    end: () => machine.portside('stop served'),
  };
}

export async function startController({ machine }: Scene) {
  const controller = await machine.start('portside controller', [...machine.program, 'controller']);
  await controller.until('watch', () => controller.output().stderr.includes('watching the engine'));
  return controller;
}

async function labels(scene: Scene): Promise<Use> {
  const { first, machine, stubPorts } = scene;
  const { mail } = first.services;
  const [, taken, open] = PORTS.mail as [number, number, number];
  const listen = await freePort();
  const relabel = (labels: Record<string, string>) => {
    mail.labels = labels;
    return first.compose('up -d mail');
  };
  await relabel({
    'portside.sessions.label-open.kind': 'expose',
    'portside.sessions.label-open.ports': `${listen}:${open}`,
    'portside.sessions.label-open.route': 'hop',
    'portside.sessions.label-taken.kind': 'redirect',
    'portside.sessions.label-taken.ports': `${taken}:${stubPorts.label}`,
    'portside.sessions.label-taken.to': machine.engineHost,
  });
  const use: Use = {
    concerns: [mail],
    process: await startController(scene),
    paths: [{ ...exposed(mail, open, listen, 'label-open'), isPublished: machine.isDesktop }],
    diversions: [
      {
        ...toStub(mail, taken, stubPorts.label, 'label-taken'),
        session: { ...named('label-taken'), count: () => mail.replicas },
      },
    ],
    async end() {
      await relabel({});
      await until('recovers', async () =>
        (await scene.status()).flatMap(({ source, name }) =>
          source === 'label' ? `${name} stays` : [],
        ),
      );
      await use.process!.end('TERM');
      // The keeper gave way to the controller, and only a command starts it again.
      await scene.end('expose');
      for (const other of scene.uses.values()) await other.startAgain?.();
    },
  };
  return use;
}

function startFilter({ first, machine, stubPorts }: Scene) {
  const to = `${PORTS.db}:${stubPorts.filter} --to ${machine.engineHost}`;
  return machine.portside(
    `redirect service/${first.project}/db ${to} --header x-dev:bob --name filter`,
  );
}

/** The filter is on the database, so the calls of `run` and of the file pass its splitter too. */
async function filter(scene: Scene): Promise<Use> {
  const { db } = scene.first.services;
  await startFilter(scene);
  const headers = { 'x-dev': 'bob' };
  return {
    concerns: [db],
    diversions: [{ ...toStub(db, db.port, scene.stubPorts.filter, 'filter'), headers }],
    startAgain: () => startFilter(scene),
    end: () => scene.machine.portside('stop filter'),
  };
}

async function capture({ first, machine, hub, journal }: Scene): Promise<Use> {
  const { api } = first.services;
  const line = ['capture', `service/${first.project}/api`, '--json'];
  const capturing = await machine.start('portside capture api', [...machine.program, ...line]);
  await capturing.until('start', () => capturing.output().stderr.includes('Capturing'));
  return {
    concerns: [api],
    process: capturing,
    async check() {
      const path = `/captured-${journal.lines.length}`;
      await until('captures', async () => {
        if (capturing.output().stdout.includes(`"${path}"`)) return [];
        if (!capturing.isRunning()) throw new Stuck('captures', 'the capture has exited');
        await hub.ask(fromWeb(api), 1000, path);
        return [`it has not shown ${path}`];
      });
      journal.checked('captures');
    },
    end: () => capturing.end('INT'),
  };
}

/** A trace must name both ends rightly, whatever stands in for the service, and show no call twice. */
async function trace({ first, machine, hub, journal }: Scene): Promise<Use> {
  const { api } = first.services;
  const line = ['trace', '-p', first.project, '--json'];
  const tracing = await machine.start('portside trace', [...machine.program, ...line]);
  await tracing.until('start', () => tracing.output().stderr.includes('Tracing'));
  const way = `"from":"web","to":"api:${api.port}"`;
  let checks = 0;
  return {
    concerns: [api],
    process: tracing,
    async check() {
      const path = `/traced-${++checks}`;
      let asked = 0;
      await until('captures', async () => {
        const lines = tracing.output().stdout.split('\n');
        const shown = lines.filter((each) => each.includes(` ${path} `) && each.endsWith('}'));
        if (shown.length > asked || shown.some((each) => !each.includes(way)))
          throw new Stuck('captures', `the trace shows ${asked} calls as\n${shown.join('\n')}`);
        if (shown.length > 0) return [];
        if (!tracing.isRunning()) throw new Stuck('captures', 'the trace has exited');
        // Each replica gets a call.
        asked += (await hub.ask(fromWeb(api), 1000, path)).length;
        return [`the trace has not shown ${path}`];
      });
      journal.checked('captures');
    },
    end: () => tracing.end('INT'),
  };
}

const onApi = (begin: (scene: Scene, api: Service) => Promise<Use>): Action => ({
  slot: 'first/api',
  begin: (scene) => begin(scene, scene.first.services.api),
});
const anyRoute = ({ pick }: Scene) => pick([{}, { tunnel: true }]);

export const ACTIONS: Record<string, Action> = {
  run: onApi((scene, api) => run(scene, api, {})),
  'run-tunnel': onApi((scene, api) => run(scene, api, { tunnel: true })),
  'run-stop': onApi((scene, api) => run(scene, api, { ...anyRoute(scene), stop: true })),
  'run-filter': onApi((scene, api) => run(scene, api, { ...anyRoute(scene), filter: true })),
  connect: onApi(connect),
  dev: onApi((scene, api) => run(scene, api, { ...anyRoute(scene), isSaved: true })),
  'second-run': {
    slot: 'first/worker',
    begin: (scene) => run(scene, scene.first.services.worker, anyRoute(scene)),
  },
  'second-checkout': {
    slot: 'second/api',
    begin: (scene) => run(scene, scene.second.services.api, { ...anyRoute(scene), listen: 3001 }),
  },
  file: { slot: 'file', begin: file },
  expose: { slot: 'expose', begin: expose },
  serve: { slot: 'serve', begin: serve },
  labels: { slot: 'labels', begin: labels },
  filter: { slot: 'filter', begin: filter },
  'slow-fault': { slot: 'slow-fault', begin: slowFault },
  'status-fault': { slot: 'status-fault', begin: statusFault },
  capture: { slot: 'capture', begin: capture },
  trace: { slot: 'trace', begin: trace },
};

// `run` and `connect`: a command that takes a service's callers, and calls its neighbours.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { SessionInfo } from '../../src/model/api';
import { words } from '../support/run';
import { Stuck } from './journal';
import type { Service } from './project';
import type { Path, Scene, Use } from './scene';

interface RunOptions {
  tunnel?: boolean;
  stop?: boolean;
  filter?: boolean;
  /** The command's port, if it is not the service's. */
  listen?: number;
  /** It is saved in a file, and `portside dev` starts it. */
  isSaved?: boolean;
}

interface StandIn {
  listen: number;
  hasNames: boolean;
  hasTunnel: boolean;
  headers?: Path['headers'];
}

let commands = 0;

/** What a command in a service's place adds to the scene. */
function standIn(service: Service, { listen, hasNames, hasTunnel, headers }: StandIn) {
  const { checkout, name, port, title } = service;
  const { web, db, api, worker } = checkout.services;
  const command = `${title} command ${++commands}`;
  const isOwn = (session: SessionInfo) =>
    session.name === name && session.set?.startsWith(`${checkout.project}@`) === true;
  const session = {
    title: `${title}'s callers`,
    matches: isOwn,
    passesResets: hasTunnel && !headers,
  };
  const via = {
    title: `${title}'s neighbours`,
    passesResets: hasTunnel,
    matches: (each: SessionInfo, all: SessionInfo[]) =>
      each.name === 'neighbours' && each.set === all.find(isOwn)?.set,
  };
  const to = (neighbour: Service, address = `${neighbour.name}:${neighbour.port}`): Path => ({
    from: command,
    address,
    service: neighbour,
    port: neighbour.port,
    via,
  });
  // A second `run` takes the port of the first one's neighbour, which only a name can follow.
  const sibling = service === api ? worker : api;
  const byName = [to(web), ...(sibling ? [to(sibling)] : [])];
  return {
    command,
    hasTunnel,
    concerns: [service, service, db, web],
    paths: [to(db, '$DB_ADDRESS'), ...(hasNames ? byName : [to(web, '$WEB_ADDRESS')])],
    diversions: [{ service, port, headers, place: `${command} on ${listen}`, session }],
  };
}

export async function run(scene: Scene, service: Service, options: RunOptions): Promise<Use> {
  const { hub, machine, journal } = scene;
  const { tunnel, stop, filter, listen = service.port } = options;
  const use = standIn(service, {
    listen,
    hasNames: true,
    hasTunnel: tunnel || machine.isDesktop,
    headers: filter ? { 'x-dev': 'alice' } : undefined,
  });
  const flags = [
    options.listen && `${service.port}:${listen}`,
    tunnel && '--route tunnel',
    stop && '--stop',
    filter && '--header x-dev:alice',
  ];
  const line = ['run', service.name, ...flags.filter(Boolean)].join(' ');
  const title = `portside ${options.isSaved ? `dev, for ${line}` : line} (${use.command})`;
  journal.note(`  ${title}`);
  const command = [process.execPath, ...hub.command(use.command, [listen])];
  const file = join(service.checkout.folder, 'dev.yaml');
  const saved = { command, stop, route: tunnel ? 'tunnel' : undefined };
  if (options.isSaved) writeFileSync(file, JSON.stringify({ dev: { [service.name]: saved } }));
  const asked = options.isSaved ? ['dev', '-f', file] : [...words(line), '--', ...command];
  const all = [...machine.program, ...asked];
  const running = await machine.start(title, all, service.checkout.folder);
  await running.until('start its command', () => hub.named(use.command).length > 0);
  return {
    ...use,
    process: running,
    stops: stop ? service : undefined,
    async end() {
      const status = await running.end('TERM');
      // `dev` has no one command whose status it could pass on.
      if (status !== (options.isSaved ? 143 : 0))
        throw new Stuck('recovers', `${title} gave ${status}, and its command 0`);
    },
  };
}

/** On the tunnel route, so that it has a carrier. The command starts as from an IDE, with the variables of a file. */
export async function connect({ hub, machine, held }: Scene, service: Service): Promise<Use> {
  const { folder } = service.checkout;
  const use = standIn(service, { listen: service.port, hasNames: false, hasTunnel: true });
  const file = join(folder, `${service.name}.env`);
  await machine.portside(`connect ${service.name} --route tunnel --env-file ${file}`, folder);
  const withFile = ['sh', '-c', `set -a; . ${file}; exec "$@"`, 'sh', process.execPath];
  const command = [...withFile, ...hub.command(use.command, [service.port])];
  const running = await machine.start(use.command, command);
  await running.until('listen', () => hub.named(use.command).length > 0);
  return {
    ...use,
    async end() {
      // The command is still there, so its connections must be reset.
      await machine.portside(`disconnect ${service.name}`, folder);
      await held.awaitSignsOfLife();
      await running.end('TERM');
    },
  };
}

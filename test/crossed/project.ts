// The Compose project, of which a round has two checkouts. Every service is a peer.mjs.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { composeProject } from '../support/compose';
import { nodeImage } from '../support/engine';
import type { Hub } from './hub';
import { Stuck, type Journal } from './journal';

/** `web` calls the others. A `run` takes `api` or `worker`, and a file and labels each take a port of `mail`. */
export const PORTS = {
  web: [8080],
  api: [3000],
  worker: [4000],
  db: [5432],
  mail: [2525, 8025, 1025],
} satisfies Record<string, number[]>;
export type ServiceName = keyof typeof PORTS;

export interface Service {
  checkout: Checkout;
  name: ServiceName;
  /** Its first port. */
  port: number;
  /** As in `first/api`. The names of its containers' and commands' peers begin with this. */
  title: string;
  /** The name of its containers' peers. */
  peer: string;
  replicas: number;
  labels: Record<string, string>;
}

export interface Checkout {
  /** The Compose project's name. */
  project: string;
  folder: string;
  services: Record<ServiceName, Service>;
  /** Runs Compose, after writing the services' replicas and labels to its file. */
  compose(line: string): Promise<void>;
}

export async function checkOut(title: string, names: ServiceName[], hub: Hub, journal: Journal) {
  const image = await nodeImage();
  const checkout = { services: {} } as Checkout;
  for (const name of names) {
    const own = `${title}/${name}`;
    const service = { checkout, name, port: PORTS[name][0]!, title: own, peer: `${own} container` };
    checkout.services[name] = { ...service, replicas: 1, labels: {} };
  }
  const define = ({ name, peer, replicas, labels }: Service) => ({
    image,
    init: true,
    command: ['node', ...hub.command(peer, PORTS[name], '/crossed')],
    volumes: [`${hub.folder}:/crossed`],
    environment: { DB_ADDRESS: `db:${PORTS.db}`, WEB_ADDRESS: `web:${PORTS.web}` },
    scale: replicas,
    labels,
  });
  const model = () => ({
    services: Object.fromEntries(names.map((name) => [name, define(checkout.services[name])])),
  });
  const { name, folder, tryCompose } = await composeProject(model());
  return Object.assign(checkout, {
    project: name,
    folder,
    async compose(line: string) {
      journal.note(`  docker compose ${line}, in the ${title} checkout`);
      writeFileSync(join(folder, 'compose.yaml'), JSON.stringify({ name, ...model() }));
      const { status, stderr } = await tryCompose(line);
      if (status !== 0) throw new Stuck('recovers', `compose ${line} gave ${status}: ${stderr}`);
    },
  });
}

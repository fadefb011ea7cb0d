// The faults of a round. Each is mild enough that the other rules hold beside it.
import { until } from './journal';
import type { Service } from './project';
import { fromWeb, named, type Scene, type Use } from './scene';

const DELAY_MS = 100;

/** `obstacles` makes a call, and says how the fault has failed to hit it. */
async function startFault(
  { machine, first, journal }: Scene,
  service: Service,
  name: string,
  flags: string,
  obstacles: () => Promise<string[]>,
): Promise<Use> {
  const start = () =>
    machine.portside(`fault ${service.name} ${flags} --name ${name}`, first.folder);
  await start();
  return {
    concerns: [service, first.services.web],
    fault: { service, session: named(name), resets: flags.includes('--status') },
    startAgain: start,
    // A step has settled when this runs, so the fault must hold from the first call that is answered.
    async check() {
      await until('faults', obstacles);
      journal.checked('faults');
    },
    end: () => machine.portside(`stop ${name}`),
  };
}

/** This is on the service that a `run` takes, so it must follow that to its stand-in. */
export function slowFault(scene: Scene) {
  const { api } = scene.first.services;
  const flags = `${api.port} --delay ${1.5 * DELAY_MS}ms --jitter ${DELAY_MS / 2}ms`;
  return startFault(scene, api, 'slow', flags, async () => {
    const began = Date.now();
    const places = await scene.hub.ask(fromWeb(api), 5000);
    const ms = Date.now() - began;
    if (!places.every((place) => place.startsWith(api.title))) return places;
    // Connecting and asking are a round trip each.
    if (ms < 2 * DELAY_MS) scene.journal.broke('faults', `${places.join()} answered in ${ms} ms`);
    return [];
  });
}

/** This shares the database's splitter with the filter, and follows one caller. */
export function statusFault(scene: Scene) {
  const { db } = scene.first.services;
  const flags = `${db.port} --status 503 --path /broken --from web`;
  return startFault(scene, db, 'broken', flags, async () => {
    const places = await scene.hub.ask(fromWeb(db), 5000, '/broken');
    const spared = places.filter((place) => place.startsWith(db.title));
    if (spared.length > 0) scene.journal.broke('faults', `${spared.join()} got /broken`);
    return places.filter((place) => place !== 'status 503' && !spared.includes(place));
  });
}

// What happens to a project and to Portside's processes. To cross another event with the commands, add it to EVENTS.
import { idsOf } from '../support/engine';
import { docker } from '../support/run';
import { startController } from './actions';
import { Stuck, until } from './journal';
import type { Service } from './project';
import { checkWhileSuspended, settle } from './rules';
import type { Scene, Use } from './scene';

export interface Event {
  /** The actions of which one must be under way. The event gets that use. */
  needs?: string[];
  happen(scene: Scene, use: Use, slot: string): Promise<unknown>;
}

const RUNS = [
  'run',
  'dev',
  'run-tunnel',
  'run-stop',
  'run-filter',
  'second-run',
  'second-checkout',
];

/** A service that some use depends on. */
function victim({ uses, first, pick }: Scene, fits: (service: Service) => boolean = () => true) {
  const concerned = [...uses.values()].flatMap(({ concerns }) => concerns);
  return pick([first.services.api, ...concerned].filter(fits));
}

/** The running ones, from the newest to the oldest. */
const containersOf = ({ checkout, name }: Service) =>
  idsOf({
    label: [`com.docker.compose.project=${checkout.project}`, `com.docker.compose.service=${name}`],
    status: ['running'],
  });

/** Gives a Compose command a service, or now and then the whole project. */
const composeOnVictim = (line: string) => (scene: Scene) => {
  const { checkout, name } = victim(scene);
  return checkout.compose(`${line} ${scene.pick([name, name, name, ''])}`.trim());
};

/** Stops a `run` and its command, as Ctrl-Z does, for as long as `meanwhile` takes. */
async function suspending(scene: Scene, use: Use, meanwhile: () => Promise<unknown>) {
  const { hub, held, machine, journal } = scene;
  const pids = [use.process!.pid, hub.named(use.command!)[0]!.pid];
  journal.note(`  suspending ${use.command}`);
  held.suspend(use.command!);
  await machine.signal('STOP', ...pids);
  try {
    await meanwhile();
  } finally {
    journal.note(`  resuming ${use.command}`);
    await machine.signal('CONT', ...pids);
    held.resume(use.command!);
  }
}

export const EVENTS: Record<string, Event> = {
  restart: { happen: composeOnVictim('restart') },
  recreate: { happen: composeOnVictim('up -d --force-recreate') },
  'down-up': {
    async happen(scene) {
      const { checkout } = victim(scene);
      await checkout.compose('down');
      await checkout.compose('up -d');
    },
  },
  scale: {
    async happen(scene) {
      // `web` is the one caller.
      const service = victim(scene, ({ name }) => name !== 'web');
      service.replicas = service.replicas === 1 ? 2 : 1;
      await service.checkout.compose(
        `up -d --scale ${service.name}=${service.replicas} ${service.name}`,
      );
      if (service.replicas === 1) scene.held.noteRestart({ name: service.peer });
    },
  },
  'stop-replica': {
    needs: ['labels'],
    async happen(scene) {
      const { mail } = scene.first.services;
      mail.replicas = 2;
      await scene.first.compose('up -d mail');
      await settle(scene);
      const [oldest] = (await containersOf(mail)).slice(-1);
      scene.journal.note('  docker stop of the older replica of mail');
      await docker(`stop ${oldest}`);
      scene.held.noteRestart({ name: mail.peer });
      mail.replicas = 1;
      await settle(scene);
      await docker(`rm ${oldest}`);
    },
  },
  'one-off': {
    needs: ['labels'],
    async happen(scene) {
      // It has the service's labels, and outlasts the container that has the port now.
      const name = `${scene.first.project}-one-off`;
      await scene.first.compose(`run -d --name ${name} mail node -e setInterval(Date,1000)`);
      try {
        await scene.first.compose('up -d --force-recreate mail');
        await settle(scene);
      } finally {
        await docker(`rm -f ${name}`);
      }
    },
  },
  suspend: {
    needs: RUNS,
    happen: (scene, use) => suspending(scene, use, () => checkWhileSuspended(scene, use)),
  },
  'suspend-restart': {
    needs: RUNS,
    happen: (scene, use) =>
      suspending(scene, use, async () => {
        const { checkout, name } = use.diversions![0]!.service;
        await checkout.compose(`restart ${name}`);
        await checkWhileSuspended(scene, use);
      }),
  },
  'kill-run': {
    needs: RUNS,
    async happen(scene, use, slot) {
      const { uses, hub, held, machine } = scene;
      uses.delete(slot);
      const kill = () => use.process!.end('KILL');
      await (use.hasTunnel ? held.killingTunnelOf(use.command!, kill) : kill());
      // The command runs on while the keeper cleans up, so its connections must be reset.
      await settle(scene);
      for (const { pid } of hub.named(use.command!)) await machine.signal('TERM', pid);
      await until('recovers', () => hub.named(use.command!).map(({ name }) => `${name} runs on`));
    },
  },
  'kill-carrier': {
    needs: ['connect'],
    async happen({ machine, held, journal }, { command }) {
      const { stderr: status } = await machine.execute([...machine.program, 'status']);
      const pid = /tunnel.* background process \(pid (\d+)/.exec(status)?.[1];
      journal.note(`  kill -KILL of the carrier of ${command}`);
      await held.killingTunnelOf(command!, async () => {
        if (!pid || !(await machine.signal('KILL', Number(pid))))
          throw new Stuck('ready', `status names no carrier that runs:\n${status}`);
      });
    },
  },
  'kill-controller': {
    needs: ['labels'],
    async happen(scene, use) {
      // The kill meets the controller while it repairs.
      await scene.first.compose('restart mail');
      await use.process!.end('KILL');
      use.process = await startController(scene);
    },
  },
  'kill-capture': {
    needs: ['capture', 'trace'],
    happen: ({ uses }, use, slot) => (uses.delete(slot), use.process!.end('KILL')),
  },
};

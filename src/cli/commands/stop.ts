import { PortsideError } from '../../model/errors';
import type { Selection } from '../../operator';
import { mapLimited } from '../../util/collections';
import type { Cli, JsonOption, ProjectOption } from '../command';
import { note, print, printError, printJson } from '../terminal';

export function addStop(program: Cli): void {
  const command = program
    .engineCommand('stop [sessions...]', 'stop sessions, and put back what they changed')
    .examples(
      'stop web-8080',
      'stop --port 53/udp',
      'stop --target api',
      'stop -p shop',
      'stop --all',
    )
    .option('--port <port>', 'those that listen on this port, such as 8080 or 53/udp')
    .option('--target <target>', 'those that concern this container or service')
    .projectOption('those of this Compose project')
    .option('--all', 'every session on the engine')
    .option('--json', 'print the stopped sessions as JSON');
  command.action(
    async (
      names: string[],
      flags: Omit<Selection, 'names'> & JsonOption & ProjectOption & { all?: boolean },
    ) => {
      const isNarrowed = names.length > 0 || flags.port !== undefined || flags.target !== undefined;
      if (!isNarrowed && !flags.all && flags.projectName === undefined) {
        command.error('error: name a session, or give --port, --target, -p or --all');
      }
      const portside = command.portside();
      const sessions = await portside.select({ ...flags, names, project: flags.projectName });
      if (sessions.length === 0 && (isNarrowed || !flags.all)) {
        throw new PortsideError('no session matches', 'List them with `portside status`.');
      }
      if (sessions.length === 0) note('There are no sessions.');
      const stopped = await mapLimited(sessions, async (session) => {
        const { id, name, spec } = session;
        try {
          await portside.stop(session);
          if (!flags.json) print(`Stopped ${name} (${id})`);
          return [{ id, name, kind: spec.kind }];
        } catch (error) {
          printError(error, `${name}: `);
          process.exitCode = 1;
          return [];
        }
      });
      if (flags.json) printJson(stopped.flat());
    },
  );
}

export function addPrune(program: Cli): void {
  const command = program
    .engineCommand('prune', 'remove broken sessions, and what killed commands left')
    .examples('prune');
  command
    .option('--json', 'print what was removed as JSON')
    .action(async ({ json }: JsonOption) => {
      const pruned = await command.portside().prune();
      if (json) return printJson(pruned);
      const sessions = pruned.sessions.map(({ name, reason }) => `${name}: ${reason ?? ''}`);
      const removed = [
        ...sessions,
        ...pruned.containers,
        ...pruned.volumes,
        ...(pruned.folders ?? []),
      ];
      for (const item of removed) print(`Removed ${item}`);
      if (removed.length === 0) note('There is nothing to prune.');
    });
}

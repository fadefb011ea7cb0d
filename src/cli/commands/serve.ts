import { serve } from '../../kinds/serve';
import type { SessionInfo } from '../../model/api';
import { portLines } from '../../operator';
import { openInBrowser } from '../browser';
import type { Cli, JsonOption, ProjectOption } from '../command';
import { addOwnOptions } from '../session-options';
import { note, print, printJson, progress } from '../terminal';
import { trustCommands } from '../trust';
import { COMMAND_FLAGS } from './kinds';

interface Flags extends JsonOption, ProjectOption {
  name?: string;
  as?: string;
  inside?: boolean;
  attach?: boolean;
  local?: boolean;
  open?: boolean;
}

function printUrls(sessions: SessionInfo[]): void {
  const width = Math.max(...sessions.map(({ url = '' }) => url.length));
  for (const session of sessions) {
    const { url = '' } = session;
    for (const line of portLines(session)) print(line.replace(url, url.padEnd(width)));
  }
  const { authority } = sessions.find((each) => each.authority) ?? {};
  if (!authority) return;
  note(
    "Browsers accept these once you trust Portside's authority, which can sign only names under .localhost:",
  );
  for (const line of trustCommands(authority, process.platform)) note(`  ${line}`);
}

export function addServe(program: Cli): void {
  const command = program
    .engineCommand('serve [target] [target-port]', serve.usage.summary)
    .examples(...serve.usage.examples);
  addOwnOptions(command, serve);
  command
    .option('--open', 'open the URLs in a browser')
    .option('--name <name>', "the session's name")
    .option('--attach', 'stay in the foreground, and undo it all on Ctrl-C')
    .option('--local', 'open the port on this machine, for a remote engine')
    .option('--json', 'print the session as JSON, or with no target a list')
    .projectOption()
    .imageOption()
    .keeperOption();
  command.action(async (target: string | undefined, ports: string | undefined, given: Flags) => {
    const { json, attach, local = false, open, projectName: project } = given;
    if (target === undefined && (given.as ?? given.name) !== undefined) {
      command.error('error: --as and --name need a target, as in `portside serve web --as shop`');
    }
    const own = Object.entries(given).filter(
      ([flag]) => ![...COMMAND_FLAGS, 'open'].includes(flag),
    );
    const flags = { ...Object.fromEntries(own), kind: serve.name, target, ports, project };
    const portside = command.portside();
    const opening: Promise<void>[] = [];
    const onReady = (sessions: SessionInfo[]): void => {
      if (json) printJson(target === undefined ? sessions : sessions[0]);
      else printUrls(sessions);
      if (given.inside) {
        note('`docker compose down` cannot remove the networks until you stop this.');
      }
      const remoteHost = portside.remoteHost();
      if (remoteHost && !local) {
        note(`The URLs work on the remote host ${remoteHost}. For this machine, add --local.`);
      }
      if (attach ?? local) note('Press Ctrl-C to stop.');
      if (open) opening.push(...sessions.map(({ url = '' }) => openInBrowser(url)));
    };
    progress.step('Starting the sessions');
    await ((attach ?? local)
      ? portside.serveMeanwhile(flags, local, onReady)
      : portside.serve(flags, onReady));
    await Promise.all(opening);
  });
}

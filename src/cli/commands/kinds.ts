import { KINDS, listensOnHost, takesTarget } from '../../kinds';
import type { Kind } from '../../kinds/kind';
import { bracketed, isWildcard } from '../../model/addresses';
import type { SessionInfo } from '../../model/api';
import { formatPort } from '../../model/ports';
import { portLines, type Operator, type SessionFlags } from '../../operator';
import type { Cli, JsonOption, ProjectOption } from '../command';
import { refuseGuessedSyntax } from '../operand-hints';
import { addSessionOptions } from '../session-options';
import { note, print, printJson, progress, stream } from '../terminal';
import { TrafficView } from '../traffic-view';

interface RunFlags extends JsonOption, ProjectOption {
  to?: string;
  attach?: boolean;
  local?: boolean;
}

/** The flags that say how to run the command. Every other flag is the session's. */
export const COMMAND_FLAGS = [
  'json',
  'attach',
  'local',
  'keeper',
  'host',
  'context',
  'projectName',
];

function printSession(portside: Operator, session: SessionInfo, json?: boolean): void {
  const remoteHost = portside.remoteHost();
  if (remoteHost && listensOnHost(session)) {
    const isHidden = session.target && !session.ports.some(({ address }) => isWildcard(address));
    const advice = isHidden ? ` To open it here, use \`portside ${session.kind} --local\`.` : '';
    note(`The port is open on the remote host ${remoteHost}, not on this machine.${advice}`);
  }
  if (json) return printJson(session);
  print(`${session.name} (${session.id}) is ready`);
  for (const line of portLines(session, !remoteHost)) print(`  ${line}`);
  if (session.fingerprint) print(`  SHA-256 fingerprint ${session.fingerprint}`);
}

async function stayAttached(
  portside: Operator,
  flags: SessionFlags,
  json?: boolean,
): Promise<void> {
  const session = await portside.attach(flags);
  try {
    printSession(portside, session, json);
    note('Press Ctrl-C to stop.');
    // With --json, standard output holds the session and nothing else.
    const view = new TrafficView(json ? (text) => void process.stderr.write(text) : stream);
    for await (const entry of portside.logs(session.id, { follow: true })) {
      await view.showEntry(entry);
    }
    await view.flush();
  } finally {
    await session[Symbol.asyncDispose]();
  }
}

function stayLocal(portside: Operator, flags: SessionFlags, json?: boolean): Promise<void> {
  const { target = '' } = flags;
  return portside.forwardLocally(flags, (ports) => {
    if (json) {
      printJson({ target, ports });
    } else {
      for (const { protocol, address, listen, to } of ports) {
        print(`${bracketed(address)}:${listen} -> ${target}:${formatPort(to, protocol)}`);
      }
    }
    note(`Open on this machine, and ${target} sees its clients as local. Press Ctrl-C to stop.`);
  });
}

function redirectHere(portside: Operator, flags: SessionFlags, json?: boolean): Promise<void> {
  return portside.redirectLocally(flags, (session) => {
    printSession(portside, session, json);
    note('Here `host` is this machine. Press Ctrl-C to stop.');
  });
}

async function start(
  command: Cli,
  kind: Kind,
  target: string | undefined,
  ports: string[],
): Promise<void> {
  const { attach, local, json, to, projectName: project } = command.opts<RunFlags>();
  const portside = command.portside();
  if (target) {
    await refuseGuessedSyntax(command, { portside, kind }, { target, ports, project, to });
  }
  if (ports.length === 0 && !kind.findPorts && !command.getOptionValue('portsFile')) {
    command.error("error: missing required argument 'ports'");
  }
  const own = Object.entries(command.opts()).filter(([flag]) => !COMMAND_FLAGS.includes(flag));
  const flags = { ...Object.fromEntries(own), kind: kind.name, target, ports, project };
  if (local) return (kind.listens === 'host' ? stayLocal : redirectHere)(portside, flags, json);
  if (attach) return stayAttached(portside, flags, json);
  progress.step('Starting the session');
  printSession(portside, await portside.start(flags), json);
}

export function addKinds(program: Cli): void {
  for (const kind of KINDS.filter(({ usage }) => !usage.hasOwnCommand)) {
    const { name, usage, listens, sendsTo } = kind;
    const targetOperand = listens === 'network' ? '<name>' : '<target>';
    const operand = takesTarget(kind) ? targetOperand : '';
    const command = program
      .engineCommand(`${name} ${operand} [ports...]`, usage.summary)
      .examples(...usage.examples);
    command
      .option('--name <name>', "the session's name")
      .option('--attach', 'stay in the foreground, and undo it all on Ctrl-C')
      .option('--json', 'print the session as JSON');
    if (sendsTo !== 'log') command.projectOption();
    if (sendsTo === 'target') {
      command.option('--local', 'open the port on this machine, for a remote engine');
    } else if (listens === 'target' && sendsTo === 'to') {
      command.option('--local', 'send the callers to this machine, for a remote engine');
    }
    addSessionOptions(command, kind).action(() => {
      const { args } = command;
      return operand
        ? start(command, kind, args[0], args.slice(1))
        : start(command, kind, undefined, args);
    });
  }
}

export function addRetarget(program: Cli): void {
  const command = program
    .engineCommand('retarget <session> <dest>', 'give a session another destination')
    .examples('retarget redis-alias cache-2.example.com', 'retarget api-alias container/api-next');
  command
    .projectOption()
    .keeperOption()
    .option('--json', 'print the session as JSON')
    .action(
      async (session: string, destination: string, { json, projectName: project }: RunFlags) => {
        const portside = command.portside();
        printSession(portside, await portside.retarget(session, destination, { project }), json);
      },
    );
}

export function addStart(program: Cli): void {
  const command = program
    .engineCommand('start <session>', "start a label's session that was stopped")
    .examples('start shop-web-1-expose');
  command
    .keeperOption()
    .option('--json', 'print the session as JSON')
    .action(async (name: string, { json }: JsonOption) => {
      const portside = command.portside();
      printSession(portside, await portside.startAgain(name), json);
    });
}

import type { Command } from 'commander';
import { thisHolder } from '../engine/holder';
import { ProblemsError } from '../model/errors';
import type { Secrets } from '../model/spec';
import type { SessionSpec } from '../model/spec-schema';
import { checkSessionName } from '../model/targets';
import type { Context } from '../sessions/context';
import type { Outcome } from '../sessions/converge';
import { followLog } from '../sessions/logs';
import { stopAttached } from '../sessions/stop';
import { collect, contextFor, imageOption, type JsonOption } from './command';
import { formatLine } from './log-view';
import { portLines, remoteNote, sessionJson } from './session-view';
import { note, print, printJson, progress, stopSpinner, stream } from './terminal';

export interface SessionFlags extends JsonOption {
  name?: string;
  attach?: boolean;
}

/** These say how to run the command. Every other flag is a key of the spec. */
const NOT_IN_SPEC = ['name', 'json', 'attach', 'local', 'host', 'context'];

/** The options of any session. */
export function addSessionOptions(command: Command): Command {
  command
    .option('--name <name>', "the session's name")
    .option('--attach', 'stay in the foreground, and undo it all on Ctrl-C')
    .option('--json', 'print the session as JSON')
    .option('--ports-file <file>', 'read ports from a file, one a line')
    .option('--allow <cidr>', 'let only these addresses connect (repeatable)', collect)
    .option('--capture', 'record both directions in the log')
    .option('--relay <socat|kernel>', 'what carries the traffic')
    .option('--socat-opts <options>', 'extra socat address options', collect)
    .addOption(imageOption())
    .optionsGroup('TLS where it listens:')
    .option('--tls', 'listen with TLS, self-signed by default')
    .option('--tls-cert <file>', 'the certificate to listen with')
    .option('--tls-key <file>', 'its key')
    .option('--tls-ca <file>', 'demand a client certificate from this authority');
  if (command.name() === 'listen') return command;
  return command
    .optionsGroup('Toward the destination:')
    .option('--to-proto <protocol>', 'tcp, udp, tcp4, tcp6, udp4 or udp6')
    .option('--to-tls', 'speak TLS, and verify the chain and the name')
    .option('--to-ca <file>', 'trust only this authority')
    .option('--to-cert <file>', 'the client certificate to show')
    .option('--to-key <file>', 'its key')
    .option('--to-name <name>', 'the name to expect in its certificate')
    .option('--to-insecure', 'do not verify its certificate');
}

/** The spec that a command's arguments and flags spell. */
export async function specFromFlags(
  command: Command,
  target: string | undefined,
  ports: string[],
): Promise<{ spec: SessionSpec; secrets: Secrets }> {
  const flags = Object.entries(command.opts())
    .filter(([flag, value]) => !NOT_IN_SPEC.includes(flag) && !(flag === 'image' && value === ''))
    .map(([flag, value]): [string, unknown] => [
      flag.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`),
      value,
    ]);
  const input = {
    ...Object.fromEntries(flags),
    kind: command.name(),
    target,
    ports: ports.length > 0 ? ports : undefined,
  };
  const { readSession } = await import('../sources/session-input');
  const { session, problems } = readSession(input, process.cwd());
  if (session) return session;
  const flagOf = (key: string = ''): string =>
    ['kind', 'target', 'ports'].includes(key) ? '' : `--${key.replaceAll('_', '-')}: `;
  throw new ProblemsError(problems.map(({ path, message }) => flagOf(path[0]) + message));
}

export function printOutcome(
  { engine }: Context,
  { session, notes }: Outcome,
  json: boolean = false,
): void {
  stopSpinner();
  for (const text of [...notes, remoteNote(session, engine.remoteHost)]) if (text) note(text);
  if (json) return printJson(sessionJson(session, { state: 'ready', reason: null }));
  print(`${session.name} (${session.id}) is ready`);
  for (const line of portLines(session)) print(`  ${line}`);
  if (session.certificate) print(`  SHA-256 fingerprint ${session.certificate}`);
}

async function stayAttached(
  context: Context,
  { session }: Outcome,
  holder: string,
  json: boolean,
): Promise<void> {
  const isOwn = session.origin.attached === holder;
  note(
    isOwn
      ? 'Press Ctrl-C to stop.'
      : `${session.name} was there before, so Ctrl-C leaves it running.`,
  );
  try {
    await followLog(context, session, async (line) => {
      const text = formatLine(line, 'text', session.spec.capture === true) ?? '';
      // With --json, standard output holds the session and nothing else.
      if (json) process.stderr.write(text);
      else await stream(text);
    });
  } finally {
    const despiteAbort = { ...context, signal: new AbortController().signal };
    if (isOwn && (await stopAttached(despiteAbort, session.id, holder)))
      note(`Stopped ${session.name}.`);
  }
}

export async function startFromFlags(
  command: Command,
  target: string | undefined,
  ports: string[],
): Promise<void> {
  const { name, attach, json = false } = command.opts<SessionFlags>();
  if (name !== undefined) checkSessionName(name);
  const { spec, secrets } = await specFromFlags(command, target, ports);
  const { startSession } = await import('../sessions/start');
  const context = contextFor(command);
  progress.step('Starting the session');
  const attached = attach ? await thisHolder(context.engine) : undefined;
  const outcome = await startSession(context, spec, secrets, { name, attached });
  printOutcome(context, outcome, json);
  if (attached) await stayAttached(context, outcome, attached, json);
}

/** Ports are an argument unless a file gives them. */
export function requirePorts(command: Command, ports: string[]): string[] {
  if (ports.length === 0 && !command.getOptionValue('portsFile'))
    command.error("error: missing required argument 'ports'");
  return ports;
}

import type { Command, Option } from 'commander';
import { setTimeout as sleep } from 'node:timers/promises';
import { KINDS, takesTarget } from '../../kinds';
import { servedPorts } from '../../kinds/served-ports';
import { composeService, hasDns } from '../../model/inventory';
import { targetNames } from '../../model/names';
import { formatPort } from '../../model/ports';
import { fullName } from '../../model/session';
import type { Listing } from '../../model/snapshot';
import { createOperator, type Operator } from '../../operator';
import { namesOf, unique } from '../../util/collections';

const ENGINE_WAIT_MS = 2000;

function explicitTargets({ containers }: Listing): string[] {
  return containers.flatMap((container) => {
    const service = composeService(container);
    return [`container/${container.name}`, ...(service ? [`service/${service.name}`] : [])];
  });
}

const targets = (listing: Listing, typed: string): string[] =>
  typed.includes('/') ? explicitTargets(listing) : targetNames(listing.containers);
const sessions = (listing: Listing): string[] => listing.sessions.map(fullName);

/** What the engine offers for a value, by the name that the value has in the help. */
const LIVE: Record<string, (listing: Listing, typed: string) => string[]> = {
  target: targets,
  source: targets,
  destination: targets,
  session: sessions,
  sessions,
  service: ({ containers }) => containers.flatMap((each) => composeService(each)?.name ?? []),
  project: ({ containers }) => containers.flatMap((each) => composeService(each)?.project ?? []),
  entries: ({ sessions: all }) => namesOf(all.filter(({ source }) => source === 'file')),
  dest: (listing) => ['host', ...explicitTargets(listing)],
  network: ({ networks }) => namesOf(networks.filter(hasDns)),
};

interface Position {
  command: Command;
  operands: string[];
  /** The option whose value comes next. */
  open?: Option;
  flags: Record<string, string>;
}

function walk(program: Command, words: string[]): Position {
  const at: Position = { command: program, operands: [], flags: {} };
  for (const word of words) {
    const child = at.command.commands.find((candidate) =>
      [candidate.name(), ...candidate.aliases()].includes(word),
    );
    if (at.open) {
      // bash splits --flag=value into three words.
      if (word === '=') continue;
      at.flags[at.open.attributeName()] = word;
      at.open = undefined;
    } else if (word.startsWith('-')) {
      at.open = at.command.options.find(
        ({ long, short, required }) => required && [long, short].includes(word),
      );
    } else if (child) {
      at.command = child;
    } else {
      at.operands.push(word);
    }
  }
  return at;
}

function operatorFor({ flags: { host, context, config } }: Position): Operator {
  return createOperator({ host, context, config });
}

/** The ports that the target serves, on the side of a mapping that is the container's. */
async function portsOfTarget(at: Position, typed: string): Promise<string[]> {
  const [target] = at.operands;
  const kind = KINDS.find(({ name }) => name === at.command.name());
  // bash makes a word of each colon, and replaces only what follows the last one.
  const followsColon = typed.includes(':') || at.operands.at(-1) === ':';
  const opensHostPort = kind?.sendsTo === 'target';
  if (!target || (kind && !takesTarget(kind)) || (followsColon && !opensHostPort)) return [];
  const [container, sockets] = await operatorFor(at).socketsOf(target, at.flags.projectName);
  const { sessions } = await operatorFor(at).listing();
  const before = typed.slice(0, typed.lastIndexOf(':') + 1);
  return servedPorts(container, sockets, sessions).map(
    ({ port, protocol }) => before + formatPort(port, protocol),
  );
}

async function inTime(work: Promise<string[]>): Promise<string[]> {
  return (await Promise.race([work, sleep(ENGINE_WAIT_MS)])) ?? [];
}

async function candidates(at: Position, typed: string): Promise<string[]> {
  const { command, operands, open } = at;
  const help = command.createHelp();
  if (!open && typed.startsWith('-')) {
    return help.visibleOptions(command).flatMap(({ long }) => long ?? []);
  }
  if (!open && command.commands.length > 0) {
    return help.visibleCommands(command).map((child) => child.name());
  }
  const all = command.registeredArguments;
  const argument = all[operands.length] ?? (all.at(-1)?.variadic ? all.at(-1) : undefined);
  if (!open && argument?.argChoices) return argument.argChoices;
  const value =
    (open ? /<([^<>]*)>/.exec(open.flags)?.[1] : argument?.name().replace(/^name$/, 'target')) ??
    '';
  if (value.includes('|')) return value.split('|');
  if (value === 'runs') return namesOf(await operatorFor(at).savedRuns([], at.flags.file));
  if (value === 'ports' || value === 'target-port') return inTime(portsOfTarget(at, typed));
  const live = LIVE[value];
  if (!live) return [];
  return inTime(
    operatorFor(at)
      .listing()
      .then((listing) => live(listing, typed)),
  );
}

/**
 * Returns the completions for `words`, the command line up to the cursor. If there are none, it
 * sets the exit status 1, which tells the shell to offer files.
 */
export async function complete(program: Command, words: string[]): Promise<string[]> {
  const typed = words.at(-1) ?? '';
  const before = words.slice(0, -1);
  // What follows `--` is the user's own command.
  const all = before.includes('--')
    ? []
    : await candidates(walk(program, before), typed).catch(() => []);
  const matching = unique(all).filter((candidate) => candidate.startsWith(typed));
  if (matching.length === 0) process.exitCode = 1;
  return matching;
}

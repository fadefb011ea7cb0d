import { setTimeout as sleep } from 'node:timers/promises';
import type { Command, Option } from 'commander';
import { connectEngine } from '../../engine/client';
import { unique } from '../../model/collections';
import { composeService, hasDns } from '../../model/inventory';
import { targetNames } from '../../model/lookup';
import { fullName } from '../../model/session';
import { observe, type World } from '../../sessions/observe';

const ENGINE_WAIT_MS = 2000;

function explicitTargets({ containers }: World): string[] {
  return containers.flatMap((container) => {
    const service = composeService(container);
    return [`container/${container.name}`, ...(service ? [`service/${service.name}`] : [])];
  });
}

const targets = (world: World, typed: string): string[] =>
  typed.includes('/') ? explicitTargets(world) : targetNames(world.containers);
const sessions = (world: World): string[] => world.sessions.map(fullName);

/** What the engine offers for a value, by the name that the value has in the help. */
const LIVE: Record<string, (world: World, typed: string) => string[]> = {
  ...{ target: targets, source: targets, destination: targets, session: sessions, sessions },
  dest: (world) => ['host', ...explicitTargets(world)],
  network: ({ networks }) => networks.filter(hasDns).map(({ name }) => name),
};

interface Position {
  command: Command;
  operands: number;
  /** The option whose value comes next. */
  open?: Option;
  flags: Record<string, string>;
}

function walk(program: Command, words: string[]): Position {
  const at: Position = { command: program, operands: 0, flags: {} };
  for (const word of words) {
    const child = at.command.commands.find((candidate) => candidate.name() === word);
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
      at.operands++;
    }
  }
  return at;
}

async function candidates(
  { command, operands, open, flags }: Position,
  typed: string,
): Promise<string[]> {
  const help = command.createHelp();
  if (!open && typed.startsWith('-'))
    return help.visibleOptions(command).flatMap(({ long }) => long ?? []);
  if (!open && command.commands.length > 0)
    return help.visibleCommands(command).map((child) => child.name());
  const all = command.registeredArguments;
  const argument = all[operands] ?? (all.at(-1)?.variadic ? all.at(-1) : undefined);
  if (!open && argument?.argChoices) return argument.argChoices;
  const aliasName = command.name() === 'alias' && operands === 0 ? 'target' : undefined;
  const kind = (open ? /<(.*)>/.exec(open.flags)?.[1] : (aliasName ?? argument?.name())) ?? '';
  if (kind.includes('|')) return kind.split('|');
  const live = LIVE[kind];
  if (!live) return [];
  const { host, context, config } = flags;
  const world = await Promise.race([
    observe(connectEngine({ host, context, config })),
    sleep(ENGINE_WAIT_MS),
  ]);
  return world ? live(world, typed) : [];
}

/** `words` is the command line up to the cursor. Exit status 1 tells the shell to offer files. */
export async function complete(program: Command, words: string[]): Promise<string[]> {
  const typed = words.at(-1) ?? '';
  const all = await candidates(walk(program, words.slice(0, -1)), typed).catch(() => []);
  const matching = unique(all).filter((candidate) => candidate.startsWith(typed));
  if (matching.length === 0) process.exitCode = 1;
  return matching;
}

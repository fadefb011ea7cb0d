import type { Command } from 'commander';

/**
 * Whether a word looks like `80:3000`, `:80` or `[::1]:80:80`, and not like a program such as `7z`.
 */
function looksLikePorts(word: string): boolean {
  return /^[\d:[]/.test(word) && !/^\d+[a-z]/i.test(word);
}

/**
 * Returns the index of the first word that is not a flag, a flag's value, the service or a port.
 */
function firstOtherWord(command: Command, args: string[]): number {
  let hasService = false;
  for (let at = 0; at < args.length; at++) {
    const word = args[at] ?? '';
    const option = command.options.find(({ long, short }) => [long, short].includes(word));
    if (word === '--') return at;
    if (option?.required) at++;
    else if (word.startsWith('-')) continue;
    else if (!hasService) hasService = true;
    else if (!looksLikePorts(word)) return at;
  }
  return args.length;
}

export interface RunArguments {
  own: string[];
  /** The user's command and its arguments. */
  line: string[];
  hasDashes: boolean;
}

/**
 * Splits `[OPTIONS] [SERVICE [PORTS]] [--] COMMAND...`. PowerShell drops the `--`, so after a service it
 * may be left out. A word before a later `--` that is no program is taken for a mistyped port.
 */
export function splitRunArguments(
  command: Command,
  args: string[],
  isProgram: (word: string) => boolean,
): RunArguments {
  const first = firstOtherWord(command, args);
  const dashes = args.indexOf('--', first);
  if (dashes === first || (dashes > first && !isProgram(args[first] ?? ''))) {
    return { own: args.slice(0, dashes), line: args.slice(dashes + 1), hasDashes: true };
  }
  return { own: args.slice(0, first), line: args.slice(first), hasDashes: false };
}

// The user's own -e and --unset.
import type { ConnectOptions } from '../../model/api';
import { InvalidError } from '../../model/errors';
import type { Variable } from '../../model/variables';
import { quote } from '../../util/text';

export interface Overrides {
  set: Variable[];
  unset: string[];
}

function checkName(name: string, flag: string): string {
  if (/^[^=\s\0]+$/.test(name)) return name;
  const usage = flag === '-e' ? 'NAME=VALUE' : 'NAME';
  // What follows the equals sign may be a password.
  const shown = quote(name.replace(/=.*/s, '=...'));
  throw new InvalidError(`${shown} is not a variable's name`, `Write ${flag} ${usage}.`);
}

/** Parses the argument of -e. A name with no value takes the shell's value, as in `docker run -e`. */
function parseSetting(text: string, shell: NodeJS.ProcessEnv): Variable {
  const at = text.indexOf('=');
  const name = checkName(at < 0 ? text : text.slice(0, at), '-e');
  if (at >= 0) return [name, text.slice(at + 1)];
  const value = Object.hasOwn(shell, name) ? shell[name] : undefined;
  if (value !== undefined) return [name, value];
  throw new InvalidError(
    `-e ${name} has no value, and your shell does not set it`,
    `Write -e ${name}=VALUE, or --unset ${name}.`,
  );
}

export function readOverrides(options: ConnectOptions, shell: NodeJS.ProcessEnv): Overrides {
  const { env = [], unset: names = [] } = options;
  const settings =
    typeof env === 'string' || Array.isArray(env)
      ? [env].flat().map(String)
      : Object.entries(env).map(([name, value]) => `${checkName(name, '-e')}=${value}`);
  const set = settings.map((text) => parseSetting(text, shell));
  const unset = [names].flat().map((name) => checkName(name, '--unset'));
  const [both] = set.find(([name]) => unset.includes(name)) ?? [];
  if (both) throw new InvalidError(`${both} is given to both -e and --unset`, 'Keep one of them.');
  return { set, unset };
}

export function overriddenNames({ set, unset }: Overrides): string[] {
  return [...set.map(([name]) => name), ...unset];
}

import type { Ports, SessionOptions } from '../api';
import { ProblemsError } from '../model/errors';
import { checkSessionName } from '../model/names';
import { declare, type Declaration } from '../model/spec';
import { readSpec } from './session-input';

export interface SessionFlags extends SessionOptions {
  kind: string;
  target?: string;
  ports?: Ports;
}

/** A session from the command line's flags or the library's options. Its name is blank unless given. */
export function readFlags({ name, ports, ...flags }: SessionFlags, folder: string): Declaration {
  if (name !== undefined) checkSessionName(name);
  const entries = Object.entries({
    ...flags,
    ports: Array.isArray(ports) && ports.length === 0 ? undefined : ports,
  })
    .filter(
      ([flag, value]) =>
        value !== undefined && flag !== 'signal' && !(flag === 'image' && value === ''),
    )
    .map(([flag, value]) => [
      flag.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`),
      value,
    ]);
  const { session, problems } = readSpec(Object.fromEntries(entries), folder);
  if (session)
    return declare({ source: 'cli', set: null, name: name ?? '' }, session.spec, session.secrets);
  const flagOf = (key: string = 'kind'): string =>
    ['kind', 'target', 'ports'].includes(key) ? '' : `--${key.replaceAll('_', '-')}: `;
  throw new ProblemsError(problems.map(({ path, message }) => flagOf(path[0]) + message));
}

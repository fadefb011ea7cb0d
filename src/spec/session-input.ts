import { resolve } from 'node:path';
import type { Kind } from '../kinds/kind';
import type { Ports, SessionOptions } from '../model/api';
import { messageWithHint, PortsideError } from '../model/errors';
import { checkSessionName } from '../model/names';
import { parsePorts } from '../model/ports';
import { declare, type Declaration, type Secrets, type Spec } from '../model/spec';
import { isRecord } from '../util/collections';
import { checkSpec, mappingReader, type Problem } from './check';
import { flagsError } from './rules';
import { readTextFile } from './text-file';
import { loadSecrets } from './tls-files';

export interface ReadSpec {
  session?: { spec: Spec; secrets: Secrets };
  problems: Problem[];
}

/** Reads a file that has one port or mapping on each line, and may have `#` comments. */
function readPortsFile(path: string, readMapping: Kind['readMapping']): string[] {
  const lines = readTextFile(path)
    .split('\n')
    .map((line) => line.replace(/#.*/, '').trim());
  lines.forEach((line, index) => {
    try {
      parsePorts([readMapping?.(line) ?? line]);
    } catch (error) {
      throw new PortsideError(`${path}:${index + 1}: ${messageWithHint(error)}`);
    }
  });
  if (!lines.some(Boolean)) throw new PortsideError(`${path} lists no port`);
  return lines.filter(Boolean);
}

/**
 * Checks a session from flags or a file, and reads the files that it names, relative to `folder`.
 */
export function readSpec(input: unknown, folder: string): ReadSpec {
  let complete = input;
  if (isRecord(input) && typeof input.ports_file === 'string') {
    const { ports_file: path, ...rest } = input;
    try {
      const listed = readPortsFile(
        path === '-' ? path : resolve(folder, path),
        mappingReader(input),
      );
      complete = { ...rest, ports: [rest.ports ?? [], listed].flat() };
    } catch (error) {
      return { problems: [{ path: ['ports_file'], message: messageWithHint(error) }] };
    }
  }
  const { spec, problems } = checkSpec(complete);
  if (!spec) return { problems };
  const loaded = loadSecrets(spec, folder);
  return loaded.problems.length > 0
    ? loaded
    : { session: { spec, secrets: loaded.secrets }, problems };
}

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
        value !== undefined &&
        !['signal', 'project', 'endsWithProcess'].includes(flag) &&
        !(flag === 'image' && value === ''),
    )
    .map(([flag, value]) => [
      flag.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`),
      value,
    ]);
  const { session, problems } = readSpec(Object.fromEntries(entries), folder);
  if (session) {
    return declare({ source: 'cli', set: null, name: name ?? '' }, session.spec, session.secrets);
  }
  throw flagsError(problems);
}

import { resolve } from 'node:path';
import type { Kind } from '../kinds/kind';
import { isRecord } from '../model/collections';
import { explain, PortsideError } from '../model/errors';
import { parsePorts } from '../model/ports';
import type { Secrets, Spec } from '../model/spec';
import { checkSpec, mappingReader, type Problem } from './check';
import { readTextFile } from './text-file';
import { loadSecrets } from './tls-files';

export interface ReadSpec {
  session?: { spec: Spec; secrets: Secrets };
  problems: Problem[];
}

/** One port or mapping a line, with `#` comments. */
function readPortsFile(path: string, readMapping: Kind['readMapping']): string[] {
  const lines = readTextFile(path)
    .split('\n')
    .map((line) => line.replace(/#.*/, '').trim());
  lines.forEach((line, index) => {
    try {
      parsePorts([readMapping?.(line) ?? line]);
    } catch (error) {
      throw new PortsideError(`${path}:${index + 1}: ${explain(error)}`);
    }
  });
  if (!lines.some(Boolean)) throw new PortsideError(`${path} lists no port`);
  return lines.filter(Boolean);
}

/** A session from flags or a file, with all the files that it names. They are relative to `folder`. */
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
      return { problems: [{ path: ['ports_file'], message: explain(error) }] };
    }
  }
  const { spec, problems } = checkSpec(complete);
  if (!spec) return { problems };
  const loaded = loadSecrets(spec, folder);
  return loaded.problems.length > 0
    ? loaded
    : { session: { spec, secrets: loaded.secrets }, problems };
}

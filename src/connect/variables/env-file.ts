import { randomBytes } from 'node:crypto';
import {
  accessSync,
  constants,
  lstatSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { dirname } from 'node:path';
import { fileError, PortsideError } from '../../model/errors';
import { type Variable } from '../../model/variables';
import { formatDotenv } from '../../spec/dotenv-writer';
import { digest } from '../../util/collections';

/** The first line has a digest of the rest, which shows whether the user has edited the file. */
function heading(body: string): string {
  return `# Written by portside connect (${digest(body)}). It may hold passwords.\n`;
}

function isOurs(path: string): boolean {
  const text = readFileSync(path, 'utf8');
  return text.startsWith(heading(text.slice(text.indexOf('\n') + 1)));
}

export function checkEnvFile(path: string): void {
  try {
    accessSync(dirname(path), constants.W_OK);
    const found = lstatSync(path, { throwIfNoEntry: false });
    if (!found || (found.isFile() && isOurs(path))) return;
  } catch (error) {
    throw fileError('write', path, error);
  }
  const fault = `${path} exists, and is not as Portside wrote it`;
  throw new PortsideError(fault, 'Name another file, or remove that one.', 'CONFLICT');
}

/** Writes a dotenv file, and returns warnings about the variables that some dotenv parsers would misread. */
export function writeEnvFile(path: string, variables: Variable[]): string[] {
  checkEnvFile(path);
  const { lines, warnings } = formatDotenv(variables);
  const body = lines.map((line) => `${line}\n`).join('');
  const draft = `${path}.${randomBytes(4).toString('hex')}`;
  try {
    writeFileSync(draft, heading(body) + body, { mode: 0o600, flag: 'wx' });
    renameSync(draft, path);
  } catch (error) {
    rmSync(draft, { force: true });
    throw fileError('write', path, error);
  }
  return warnings;
}

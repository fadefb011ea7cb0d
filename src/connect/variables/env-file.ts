import { SignedFormat } from '../../machine/signed-file';
import { type Variable } from '../../model/variables';
import { formatDotenv } from '../../spec/dotenv-writer';

const ENV_FILE = new SignedFormat('connect', 'It may hold passwords.', 0o600);

export function checkEnvFile(path: string): void {
  ENV_FILE.check(path);
}

/** Writes a dotenv file, and returns warnings about the variables that some dotenv parsers would misread. */
export function writeEnvFile(path: string, variables: Variable[]): string[] {
  const { lines, warnings } = formatDotenv(variables);
  ENV_FILE.write(path, lines.map((line) => `${line}\n`).join(''));
  return warnings;
}

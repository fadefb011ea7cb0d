import { PortsideError } from '../../model/errors';
import { formatDotenv } from '../../spec/dotenv-writer';
import { quote } from '../../util/text';
import type { Cli, JsonOption, ProjectOption } from '../command';
import { note, print, printJson, printStyled } from '../terminal';

interface Flags extends JsonOption, ProjectOption {
  as?: string;
  consumer: string;
  all?: boolean;
}

/** Variables that describe the container itself, and would break a process on the host. */
const CONTAINER_ONLY_VARIABLES = ['PATH', 'HOME', 'HOSTNAME'];

function fitForHost(variables: [string, string][], all: boolean): [string, string][] {
  const unfit = variables.filter(
    ([name]) => !/^[\w.-]+$/.test(name) || (!all && CONTAINER_ONLY_VARIABLES.includes(name)),
  );
  if (unfit.length > 0) note(`Left out: ${unfit.map(([name]) => name).join(', ')}.`);
  return variables.filter((variable) => !unfit.includes(variable));
}

export function addEnv(program: Cli): void {
  const command = program
    .engineCommand('env <target>', "print a container's environment as a dotenv file")
    .examples('env api > api.env', 'env redis --as cache   # what --link redis:cache would set')
    .projectOption()
    .option('--as <alias>', 'print the variables of `docker run --link TARGET:ALIAS`')
    .option('--consumer <name>', 'the linking container, for ALIAS_NAME', 'consumer')
    .option('--all', 'keep PATH, HOME and HOSTNAME')
    .option('--json', 'print a JSON object');
  command.action(
    async (target: string, { as: alias, consumer, all = false, json, projectName }: Flags) => {
      if (alias !== undefined && !/^\w[\w.-]*$/.test(alias)) {
        throw new PortsideError(`${quote(alias)} is not a valid alias`);
      }
      const found = await command
        .portside(true)
        .variables(target, projectName, alias ? { alias, consumer } : undefined);
      const variables = fitForHost(found, all);
      if (json) return printJson(Object.fromEntries(variables));
      const { lines, warnings } = formatDotenv(variables);
      for (const warning of warnings) note(warning);
      // A file must get the exact value; a terminal must not be driven by it.
      for (const line of lines) (process.stdout.isTTY ? print : printStyled)(line);
    },
  );
}

import { collect, type Cli, type ProjectOption } from '../command';
import { note, print } from '../terminal';

interface Flags extends ProjectOption {
  file?: string[];
  output?: string;
}

export function addIsolate(program: Cli): void {
  const command = program
    .engineCommand('isolate', 'print a Compose override that lets this checkout run beside another')
    .examples('isolate', 'isolate -o compose.override.yaml')
    .option('-o, --output <file>', 'write it to this file')
    .option('-f, --file <file>', 'a Compose file, as for docker compose (repeatable)', collect)
    .projectOption("the project's new name (default: this folder's)");
  command.action(async ({ file, output, projectName }: Flags) => {
    const { text, notes } = await command
      .portside(true)
      .isolate({ file, output, project: projectName });
    if (output === undefined) print(text.trimEnd());
    for (const each of notes) note(each);
  });
}

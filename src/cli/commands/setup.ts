import { Argument } from 'commander';
import { DEFAULT_IMAGE } from '../../model/definition';
import type { Finding } from '../../operator';
import { printable } from '../../util/text';
import type { Cli, JsonOption } from '../command';
import { complete } from '../completion/candidates';
import bash from '../completion/portside.bash?raw';
import fish from '../completion/portside.fish?raw';
import zsh from '../completion/portside.zsh?raw';
import { paint, print, printJson, printStyled, progress, type Colour } from '../terminal';

const COLOURS: Record<Finding['status'], Colour> = {
  ok: 'green',
  warning: 'yellow',
  failed: 'red',
  skipped: 'dim',
};

/** The width of the columns before a finding's detail. */
const INDENT = ' '.repeat(22);

export function addDoctor(program: Cli): void {
  const command = program
    .engineCommand('doctor', 'check the set-up, and say how to repair it')
    .examples('doctor')
    .imageOption()
    .option('--json', 'print the findings as JSON');
  command.action(async ({ json }: JsonOption) => {
    const findings: Finding[] = [];
    for await (const finding of command.portside().diagnose()) {
      const { status, check, detail, remedy } = finding;
      findings.push(finding);
      if (status === 'failed') process.exitCode = 1;
      if (!json) {
        printStyled(
          `${paint(COLOURS[status], status.padEnd(8))} ${check.padEnd(12)} ${printable(detail).replaceAll('\n', `\n${INDENT}`)}`,
        );
      }
      if (!json && remedy) print(INDENT + remedy);
      progress.step('Checking');
    }
    if (json) printJson(findings);
  });
}

export function addImage(program: Cli): void {
  const examples = ['image build', 'image build --from-host   # with no registry'];
  const group = program
    .command('image')
    .description('manage the sidecar image')
    .examples(...examples);
  const command = group.engineCommand('build', 'build the sidecar image').examples(...examples);
  command
    .option('--from-host', "use this Linux machine's own programs")
    .action(async ({ fromHost }: { fromHost?: boolean }) => {
      await command.portside().buildImage(fromHost);
      print(`Built ${DEFAULT_IMAGE}`);
    });
}

const SCRIPTS: Record<string, string> = { bash, zsh, fish };

export function addCompletion(program: Cli): void {
  program
    .command('completion')
    .description('print the completion script for a shell')
    .examples(
      'completion bash > ~/.local/share/bash-completion/completions/portside',
      'completion zsh > "${fpath[1]}/_portside"',
      'completion fish > ~/.config/fish/completions/portside.fish',
    )
    .addArgument(new Argument('<shell>').choices(Object.keys(SCRIPTS)))
    .action((shell: string) => print(SCRIPTS[shell]?.trimEnd() ?? ''));

  program
    .command('__candidates [words...]', { hidden: true })
    .action(async (words: string[]) =>
      (await complete(program, words)).forEach((candidate) => print(candidate)),
    );
}

import { Argument, type Command } from 'commander';
import { addCommand } from '../command';
import { complete } from '../completion/candidates';
import bash from '../completion/portside.bash?raw';
import fish from '../completion/portside.fish?raw';
import zsh from '../completion/portside.zsh?raw';
import { print } from '../terminal';

const SCRIPTS: Record<string, string> = { bash, zsh, fish };

export function register(program: Command): void {
  addCommand(program, 'completion', 'print the completion script for a shell', [
    'completion bash > ~/.local/share/bash-completion/completions/portside',
    'completion zsh > "${fpath[1]}/_portside"',
    'completion fish > ~/.config/fish/completions/portside.fish',
  ])
    .addArgument(new Argument('<shell>').choices(Object.keys(SCRIPTS)))
    .action((shell: string) => print(SCRIPTS[shell]?.trimEnd() ?? ''));

  program
    .command('__candidates [words...]', { hidden: true })
    .action(async (words: string[]) =>
      (await complete(program, words)).forEach((candidate) => print(candidate)),
    );
}

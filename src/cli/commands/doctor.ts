import type { Command } from 'commander';
import { printable } from '../../model/text';
import type { Finding } from '../../operator';
import { addEngineCommand, imageOption, portsideFor, type JsonOption } from '../command';
import { paint, print, printJson, printStyled, progress, type Colour } from '../terminal';

const COLOURS: Record<Finding['status'], Colour> = { ok: 'green', failed: 'red', skipped: 'dim' };

export function register(program: Command): void {
  const command = addEngineCommand(program, 'doctor', 'check the set-up, and say how to mend it', [
    'doctor',
  ])
    .addOption(imageOption())
    .option('--json', 'print the findings as JSON');
  command.action(async ({ json }: JsonOption) => {
    const findings: Finding[] = [];
    for await (const finding of portsideFor(command).diagnose()) {
      const { status, check, detail, remedy } = finding;
      findings.push(finding);
      if (status === 'failed') process.exitCode = 1;
      if (!json)
        printStyled(
          `${paint(COLOURS[status], status.padEnd(8))} ${check.padEnd(12)} ${printable(detail)}`,
        );
      if (!json && remedy) print(`${' '.repeat(22)}${remedy}`);
      progress.step('Checking');
    }
    if (json) printJson(findings);
  });
}

import { CommanderError, type Command } from 'commander';
import { Socket } from 'node:net';
import { basename } from 'node:path';
import { fileError } from '../model/errors';
import { hasTerminal } from './commands/menu';
import { PLUGIN_FILE } from './commands/plugin';
import { interruptedStatus, watchOutput } from './interrupt';
import { createProgram } from './program';
import { note, printError, stopSpinner } from './terminal';

// The build uses these to warm up V8's code cache and to write the schema.
export { createProgram };
export const fileSchema = async (): Promise<object> =>
  (await import('../spec/file-schema')).jsonSchema();

/** Returns the index of the command's name, which follows the global flags and their values. */
function commandIndex(program: Command, args: string[]): number {
  let at = 0;
  while (args[at]?.startsWith('-')) {
    const takesValue = program.options.some(
      ({ long, short, required }) => required && [long, short].includes(args[at]),
    );
    at += takesValue ? 2 : 1;
  }
  return at;
}

function argumentsFor(program: Command): string[] {
  const args = process.argv.slice(2);
  const at = commandIndex(program, args);
  // The Docker CLI runs a plugin as `docker-portside [GLOBAL FLAGS] portside ...`.
  if (basename(process.argv[1] ?? '') === PLUGIN_FILE && args[at] === 'portside') {
    args.splice(at, 1);
  }
  return at === args.length && hasTerminal() ? [...args, 'menu'] : args;
}

function exitStatusFor(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
  const interrupted = interruptedStatus();
  const isOnlyTheInterrupt = error instanceof Error && error.name === 'AbortError';
  if (interrupted === undefined || !isOnlyTheInterrupt) printError(error);
  else if (interrupted > 0) note('Interrupted.');
  return interrupted === undefined || (interrupted === 0 && !isOnlyTheInterrupt) ? 1 : interrupted;
}

function flushed(stream: NodeJS.WriteStream): Promise<unknown> {
  return new Promise((done) => stream.write('', done));
}

export async function main(): Promise<void> {
  // Users can do nothing about a bundled library's old calls, such as hpack.js's `new Buffer`.
  process.noDeprecation = true;
  watchOutput();
  let outputError: Error | undefined;
  process.stdout.on('error', (error: Error) => (outputError ??= error));
  const program = createProgram();
  try {
    await program.parseAsync(argumentsFor(program), { from: 'user' });
  } catch (error) {
    stopSpinner();
    process.exitCode = exitStatusFor(error);
  }
  stopSpinner();
  // Connections to the engine may still be open. Leave as soon as the output is written.
  await flushed(process.stdout);
  // A write error on a pipe or terminal (both are Sockets) means only that the reader left. On a
  // file, it is a failure.
  if (outputError && !(process.stdout instanceof Socket)) {
    printError(fileError('write', 'the output', outputError));
    process.exitCode = 1;
  }
  await flushed(process.stderr);
  process.exit();
}

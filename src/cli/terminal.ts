import { once } from 'node:events';
import { styleText } from 'node:util';
import createSpinner, { type Spinner } from 'yocto-spinner';
import { messageOf, PortsideError, ProblemsError } from '../model/errors';
import type { Progress } from '../operator';
import { printable, printableJson } from '../util/text';

export type Colour = 'red' | 'green' | 'yellow' | 'cyan' | 'magenta' | 'blue' | 'dim';

function isFancy(stream: NodeJS.WriteStream): boolean {
  return stream.isTTY && process.env.TERM !== 'dumb';
}

export function canPaint(stream: NodeJS.WriteStream): boolean {
  return isFancy(stream) && !process.env.NO_COLOR;
}

export function paint(
  colour: Colour | undefined,
  text: string,
  stream: NodeJS.WriteStream = process.stdout,
): string {
  return colour && canPaint(stream) ? styleText(colour, text, { validateStream: false }) : text;
}

let spinner: Spinner | undefined;
let showsDetails = true;
let isLent = false;

export function stopSpinner(): void {
  spinner?.stop();
  spinner = undefined;
}

/** Prints a result that is already safe for a terminal. */
export function printStyled(text: string): void {
  stopSpinner();
  process.stdout.write(`${text}\n`);
}

export function print(text: string): void {
  printStyled(printable(text));
}

export function toJson(value: unknown, indent?: number): string {
  return printableJson(JSON.stringify(value, null, indent));
}

export function printJson(value: unknown): void {
  printStyled(toJson(value, 2));
}

/** Writes a piece of a long output, and waits while the reader is behind. */
export async function stream(data: string | Buffer): Promise<void> {
  stopSpinner();
  if (!process.stdout.write(data) && process.stdout.writable) {
    await once(process.stdout, 'drain').catch(() => undefined);
  }
}

export function note(text: string): void {
  process.stderr.write(`${printable(text)}\n`);
}

export function printError(error: unknown, about: string = ''): void {
  stopSpinner();
  const label = paint('red', 'error:', process.stderr);
  const lines = error instanceof ProblemsError ? error.problems : [messageOf(error)];
  for (const line of lines) process.stderr.write(`${label} ${printable(about + line)}\n`);
  if (error instanceof PortsideError && error.hint) note(`  ${error.hint}`);
  if (process.env.PORTSIDE_DEBUG && error instanceof Error) {
    note((error.cause instanceof Error ? error.cause : error).stack ?? '');
  }
}

export function hideDetails(): void {
  showsDetails = false;
}

/**
 * Lends the terminal to a user's command, so that progress is written only as whole lines. Returns
 * a function that restores normal output.
 */
export function lendTerminal(): () => void {
  stopSpinner();
  isLent = true;
  return () => (isLent = false);
}

function progressNote(text: string): void {
  if (!isLent) return note(text);
  // The command may have put the terminal into raw mode, where a new line needs a carriage return
  // too.
  process.stderr.write(`portside: ${printable(text)}${process.stderr.isTTY ? '\r' : ''}\n`);
}

export const progress: Progress = {
  note: progressNote,
  info(text) {
    if (showsDetails) progressNote(text);
  },
  step(text) {
    if (isLent || !isFancy(process.stderr)) return;
    // A signal must reach the command, so that it can undo its work.
    spinner ??= createSpinner({ handleSignals: false }).start();
    spinner.text = printable(text).replace(/\s+/g, ' ');
  },
  detail(text) {
    if (isLent || isFancy(process.stderr)) progress.step(text);
    else note(`  ${text}`);
  },
};

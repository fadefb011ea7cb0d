import { once } from 'node:events';
import { PortsideError, ProblemsError, messageOf } from '../model/errors';
import type { Progress } from '../model/progress';
import { printable } from '../model/text';

const COLOURS = { red: 31, green: 32, yellow: 33, dim: 2 };
export type Colour = keyof typeof COLOURS;

const SPINNER = '⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏';
const CLEAR_LINE = '\r\x1b[K';

function isFancy(stream: NodeJS.WriteStream): boolean {
  return stream.isTTY && process.env.TERM !== 'dumb';
}

export function paint(
  colour: Colour | undefined,
  text: string,
  stream: NodeJS.WriteStream = process.stdout,
): string {
  return colour && isFancy(stream) && !process.env.NO_COLOR
    ? `\x1b[${COLOURS[colour]}m${text}\x1b[0m`
    : text;
}

let spinner: { text: string; timer: NodeJS.Timeout; frame: number } | undefined;

function drawSpinner(): void {
  if (!spinner) return;
  const line = `${SPINNER[spinner.frame++ % SPINNER.length] ?? ''} ${printable(spinner.text).replace(/\s+/g, ' ')}`;
  process.stderr.write(CLEAR_LINE + line.slice(0, (process.stderr.columns || 80) - 1));
}

export function stopSpinner(): void {
  if (!spinner) return;
  clearInterval(spinner.timer);
  if (spinner.frame > 0) process.stderr.write(CLEAR_LINE);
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

export function printJson(value: unknown): void {
  // JSON leaves DEL and the C1 controls as they are, and a terminal obeys some of those.
  const escape = (character: string): string =>
    `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  printStyled(JSON.stringify(value, null, 2).replace(/[\x7f-\x9f]/g, escape));
}

/** Writes a piece of a long output, and waits while the reader is behind. */
export async function stream(data: string | Buffer): Promise<void> {
  stopSpinner();
  if (!process.stdout.write(data) && process.stdout.writable)
    await once(process.stdout, 'drain').catch(() => undefined);
}

export function note(text: string): void {
  if (spinner?.frame) process.stderr.write(CLEAR_LINE);
  process.stderr.write(`${printable(text)}\n`);
}

export function printError(error: unknown, about: string = ''): void {
  stopSpinner();
  const label = paint('red', 'error:', process.stderr);
  const lines = error instanceof ProblemsError ? error.problems : [messageOf(error)];
  for (const line of lines) process.stderr.write(`${label} ${printable(about + line)}\n`);
  if (error instanceof PortsideError && error.hint) note(`  ${error.hint}`);
  if (process.env.PORTSIDE_DEBUG && error instanceof Error) note(error.stack ?? '');
}

export const progress: Progress = {
  note,
  step(text) {
    if (spinner) spinner.text = text;
    else if (isFancy(process.stderr))
      spinner = { text, frame: 0, timer: setInterval(drawSpinner, 100).unref() };
  },
  detail(text) {
    if (isFancy(process.stderr)) progress.step(text);
    else note(`  ${text}`);
  },
};

import { pino, type DestinationStream, type Logger } from 'pino';
import { PortsideError } from '../model/errors';
import { printable, quote } from '../model/text';
import { paint, type Colour } from './terminal';

const LEVELS: Record<string, Colour> = {
  debug: 'dim',
  info: 'green',
  warn: 'yellow',
  error: 'red',
};

const readable: DestinationStream = {
  write(line) {
    const entry = JSON.parse(line) as Record<string, string>;
    const { time = '', level = '', msg = '', ...fields } = entry;
    const rest = Object.entries(fields).map(([key, value]) => ` ${key}=${value}`);
    const label = paint(LEVELS[level], level.padEnd(5), process.stderr);
    process.stderr.write(
      `${time.slice(11, 19)} ${label} ${printable(msg)}${paint('dim', printable(rest.join('')), process.stderr)}\n`,
    );
  },
};

/** JSON on standard error, or plain lines when that is a terminal. */
export function createLogger(level: string): Logger {
  if (!Object.hasOwn(LEVELS, level))
    throw new PortsideError(
      `${quote(level)} is not a log level`,
      'Use debug, info, warn or error.',
    );
  const options = {
    level,
    base: null,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (label: string) => ({ level: label }) },
  };
  return pino(options, process.stderr.isTTY ? readable : process.stderr);
}

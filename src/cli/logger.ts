import { appendFileSync, renameSync, statSync } from 'node:fs';
import { pino, type DestinationStream, type Logger } from 'pino';
import { tryOrUndefined, PortsideError } from '../model/errors';
import { printable, printableJson, quote } from '../util/text';
import { paint, type Colour } from './terminal';

const MAX_LOG_BYTES = 256 * 1024;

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

function loggerTo(destination: DestinationStream, level: string): Logger {
  const formatters = { level: (label: string) => ({ level: label }) };
  return pino(
    { level, formatters, base: null, timestamp: pino.stdTimeFunctions.isoTime },
    { write: (line) => destination.write(printableJson(line)) },
  );
}

/** Returns a logger that writes JSON to standard error, or plain lines if that is a terminal. */
export function createLogger(level: string): Logger {
  if (!Object.hasOwn(LEVELS, level)) {
    throw new PortsideError(
      `${quote(level)} is not a log level`,
      'Use debug, info, warn or error.',
    );
  }
  return loggerTo(process.stderr.isTTY ? readable : process.stderr, level);
}

/**
 * Returns a logger that writes JSON to a file which a user's keepers and carriers share. At its
 * size limit, the file is renamed to PATH.old.
 */
export function createFileLogger(path: string): Logger {
  const write = (line: string): void =>
    tryOrUndefined(() => {
      const size = statSync(path, { throwIfNoEntry: false })?.size ?? 0;
      if (size + line.length > MAX_LOG_BYTES) renameSync(path, `${path}.old`);
      appendFileSync(path, line, { mode: 0o600 });
    });
  return loggerTo({ write }, 'info');
}

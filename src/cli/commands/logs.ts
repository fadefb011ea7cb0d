import { Option, type Command } from 'commander';
import { PortsideError } from '../../model/errors';
import { followLog, showLog, type OnLine } from '../../sessions/logs';
import { findSession, observe } from '../../sessions/observe';
import { addEngineCommand, contextFor, type JsonOption } from '../command';
import { formatLine, type LogFormat } from '../log-view';
import { stream } from '../terminal';

interface Flags extends JsonOption {
  follow?: boolean;
  raw?: boolean;
  replies?: boolean;
}

export function register(program: Command): void {
  const command = addEngineCommand(
    program,
    'logs <session>',
    "show a session's log, and what it recorded",
    ['logs web-8080 --follow', 'logs listen-9000 --raw > received.bin'],
  )
    .option('-f, --follow', 'go on until the session stops')
    .addOption(new Option('--raw', 'write the exact bytes that clients sent').conflicts('json'))
    .addOption(new Option('--replies', 'write the exact bytes that clients got').conflicts('json'))
    .option('--json', 'print one JSON object a line');
  command.action(async (name: string, flags: Flags) => {
    const context = contextFor(command);
    const session = findSession((await observe(context.engine)).sessions, name);
    const format: LogFormat = flags.replies
      ? 'raw-replies'
      : flags.raw
        ? 'raw'
        : flags.json
          ? 'json'
          : 'text';
    const { capture = false, kind } = session.spec;
    if (format.startsWith('raw') && !capture && kind !== 'listen') {
      throw new PortsideError(`${session.name} records no traffic`, 'Start it with --capture.');
    }
    const onLine: OnLine = async (line) => {
      context.signal.throwIfAborted();
      const output = formatLine(line, format, capture);
      if (output) await stream(output);
    };
    await (flags.follow ? followLog : showLog)(context, session, onLine);
  });
}

import { Option, type Command } from 'commander';
import { groupBy } from '../../model/collections';
import { PortsideError } from '../../model/errors';
import { followLog, pastLines, type OnLine, type SessionLine } from '../../sessions/logs';
import { findSession, observe } from '../../sessions/observe';
import { parseCaptured } from '../../sidecar/log-lines';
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
    if (flags.follow) return followLog(context, session, onLine);
    const lines = await pastLines(context, session);
    // Connections overlap in time, and their bytes are of use only in one piece each.
    const byConnection = (line: SessionLine): string =>
      `${line.sidecar} ${parseCaptured(line.text)?.connection ?? ''}`;
    for (const line of format.startsWith('raw')
      ? [...groupBy(lines, byConnection).values()].flat()
      : lines)
      await onLine(line);
  });
}

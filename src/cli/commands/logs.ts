import { Option } from 'commander';
import { kindOf } from '../../kinds';
import type { LogEntry } from '../../model/api';
import { PortsideError } from '../../model/errors';
import type { Session } from '../../model/session';
import { groupBy } from '../../util/collections';
import type { Cli, JsonOption } from '../command';
import { stream, toJson } from '../terminal';
import { TrafficView } from '../traffic-view';

interface Flags extends JsonOption {
  follow?: boolean;
  full?: boolean;
  raw?: boolean;
  replies?: boolean;
}

export function addLogs(program: Cli): void {
  const command = program
    .engineCommand('logs <session>', "show a session's log, and what it recorded")
    .examples('logs web-8080 --follow', 'logs listen-9000 --raw > received.bin')
    .option('-f, --follow', 'go on until the session stops')
    .option('--full', 'shorten no recorded traffic')
    .addOption(new Option('--raw', 'write the exact bytes that clients sent').conflicts('json'))
    .addOption(new Option('--replies', 'write the exact bytes that clients got').conflicts('json'))
    .option('--json', 'print one JSON object a line');
  command.action(async (name: string, flags: Flags) => {
    const portside = command.portside();
    const [session] = (await portside.select({ names: [name] })) as [Session];
    const { capture = false } = session.spec;
    const rawFrom = flags.replies ? 'destination' : flags.raw && 'client';
    if (rawFrom && !capture && kindOf(session.spec).sendsTo !== 'log') {
      throw new PortsideError(
        `${session.name} records no traffic`,
        'Start it with --capture, or use `portside capture`.',
      );
    }
    const pieces: (LogEntry & { hex: string; connection: string })[] = [];
    const view = new TrafficView(stream, flags.full);
    for await (const entry of portside.logs(name, flags)) {
      if (!rawFrom) {
        await (flags.json ? stream(`${toJson(entry)}\n`) : view.showEntry(entry));
      } else if (!('hex' in entry) || entry.from !== rawFrom) {
        continue;
      } else if (flags.follow) {
        await stream(Buffer.from(entry.hex, 'hex'));
      } else {
        pieces.push(entry);
      }
    }
    await view.flush();
    // Connections overlap in time, so their bytes are grouped, and each connection is written in
    // one piece.
    for (const { hex } of [
      ...groupBy(pieces, (each) => each.sidecar + each.connection).values(),
    ].flat()) {
      await stream(Buffer.from(hex, 'hex'));
    }
  });
}

import { Option } from 'commander';
import { openSync, statSync } from 'node:fs';
import { Socket } from 'node:net';
import { fileError, InvalidError, tryOrUndefined } from '../../model/errors';
import { parsePaths } from '../../model/filter';
import {
  fileHeader,
  loadHttp,
  type CaptureOutput,
  type CaptureTally,
  type ExchangeInfo,
  type TrafficSink,
} from '../../operator';
import { formatCount, printable } from '../../util/text';
import { CaptureFile, HarFile } from '../capture-files';
import { collect, type Cli, type JsonOption, type ProjectOption } from '../command';
import { catchSignals } from '../interrupt';
import { note, stream, toJson } from '../terminal';
import { TrafficView } from '../traffic-view';

interface Flags extends JsonOption, ProjectOption {
  output?: string;
  full?: boolean;
  http?: boolean;
  path?: string[];
}

type Run = (output: CaptureOutput) => Promise<CaptureTally>;

function toPcapFile(run: Run, path: string): Promise<CaptureTally> {
  const file = new CaptureFile(path, { noun: 'packet', start: fileHeader() });
  const pcap = (records: Buffer[]): Promise<void> => {
    file.add(records);
    return Promise.resolve();
  };
  return run({ pcap }).finally(() => file.close());
}

/** A write to a named pipe waits for its reader, which must not keep Ctrl-C from ending the command. */
async function toNamedPipe(run: Run, path: string): Promise<CaptureTally> {
  const pipe = new Socket({ fd: openSync(path, 'w'), readable: false });
  const signal = catchSignals();
  const write = (records: Buffer[]): Promise<void> =>
    new Promise((resolve, reject) => {
      const giveUp = (): void => resolve();
      signal.addEventListener('abort', giveUp);
      pipe.write(Buffer.concat(records), (error) => {
        signal.removeEventListener('abort', giveUp);
        if (error) reject(fileError('write', path, error));
        else resolve();
      });
      if (signal.aborted) giveUp();
    });
  // The callback of a write gets its error.
  pipe.on('error', () => undefined);
  await write([fileHeader()]);
  return run({ pcap: write });
}

function toPipe(run: Run): Promise<CaptureTally> {
  if (process.stdout.isTTY) {
    throw new InvalidError(
      '-o - writes binary data, and the output is a terminal',
      'Pipe it, as in `| wireshark -k -i -`.',
    );
  }
  const first = [fileHeader()];
  return run({ pcap: (records) => stream(Buffer.concat([...first.splice(0), ...records])) });
}

async function toSink(run: Run, sink: TrafficSink): Promise<CaptureTally> {
  const tally = await run(sink);
  await sink.finish();
  return tally;
}

async function toView(run: Run, isFull?: boolean): Promise<CaptureTally> {
  const { decodeTraffic } = await loadHttp();
  const view = new TrafficView(stream, isFull);
  return toSink(
    run,
    decodeTraffic((events) => view.show(events), isFull),
  ).finally(() => view.flush());
}

function exchangeLine(exchange: ExchangeInfo): string {
  const { time, from, to, method, path, status, size, durationMs, isComplete } = exchange;
  const remarks = [
    exchange.grpcStatus === undefined ? '' : ` (gRPC status ${exchange.grpcStatus})`,
    isComplete ? '' : ' (unfinished)',
  ];
  const answer = `${status} ${size} B ${durationMs.toFixed(1)} ms${remarks.join('')}`;
  const line = `${time} ${from} > ${to} ${method} ${path} ${status ? answer : '(no answer)'}`;
  // HTTP/2 can carry a line feed in a path.
  return printable(line).replaceAll('\n', '\\x0a');
}

async function toExchanges(run: Run, { output, http, json, path }: Flags): Promise<CaptureTally> {
  const paths = path && parsePaths(path);
  const module = await loadHttp();
  const har = output ? new HarFile(output, module) : undefined;
  const prints = !har || Boolean(http ?? json);
  const format = json ? (exchange: ExchangeInfo): string => toJson(exchange) : exchangeLine;
  const sink = module.recordExchanges({
    paths,
    onFirstOmission: note,
    onHarEntry: har && ((entry): void => har.addEntries([entry])),
    async onExchanges(exchanges) {
      har?.add([]);
      if (prints && exchanges.length > 0) await stream(`${exchanges.map(format).join('\n')}\n`);
    },
  });
  return toSink(run, sink).finally(() => {
    for (const sentence of sink.leftOut()) note(sentence);
    har?.close();
  });
}

function captureTo(run: Run, flags: Flags): Promise<CaptureTally> {
  const { output, http, json, path, full } = flags;
  const wantsExchanges = Boolean(http ?? json ?? path);
  if (output === undefined) return wantsExchanges ? toExchanges(run, flags) : toView(run, full);
  if (/\.har$/i.test(output)) return toExchanges(run, flags);
  if (wantsExchanges) {
    throw new InvalidError(
      'a pcap file holds packets, so it cannot go with --http, --path or --json',
      'To save requests, give a name that ends with .har.',
    );
  }
  if (output === '-') return toPipe(run);
  const isPipe = tryOrUndefined(() => statSync(output).isFIFO());
  return (isPipe ? toNamedPipe : toPcapFile)(run, output);
}

function summarize({ packets, dropped, interruptions }: CaptureTally): string {
  const captured = `Captured ${formatCount(packets, 'packet')}`;
  const drops = `${dropped || 'none'} ${dropped === 1 ? 'was' : 'were'} dropped`;
  const advice = dropped > 0 ? ' To lose fewer, name the ports, or write to a file with -o.' : '';
  if (interruptions === 0) return `${captured}, and ${drops}.${advice}`;
  const cuts = `The capture was cut off ${formatCount(interruptions, 'time')}, so it may have missed more.`;
  return `${captured}${dropped > 0 ? `, and ${drops}` : ''}. ${cuts}${advice}`;
}

export function addCapture(program: Cli): void {
  const command = program
    .engineCommand('capture <target> [ports...]', "show a container's traffic, until Ctrl-C")
    .examples(
      'capture api',
      'capture api --http --path /v2',
      'capture api -o api.har',
      'capture db 5432 -o db.pcap',
      'capture api -o - | wireshark -k -i -',
    )
    .option('--http', 'print one line for each HTTP request and its answer')
    .option('--path <prefix>', 'the same, for requests below this path (repeatable)', collect)
    .option('--json', 'the same, as lines of JSON')
    .option('-o, --output <file>', 'write FILE.har, or else a pcap file, or - for standard output')
    .addOption(
      new Option('--full', 'shorten nothing').conflicts(['output', 'http', 'path', 'json']),
    )
    .projectOption()
    .imageOption();
  command.action(async (target: string, ports: string[], flags: Flags) => {
    const run: Run = (output) =>
      command.portside().capture(target, ports, output, flags.projectName);
    const tally = await captureTo(run, flags);
    note(summarize(tally));
    if (tally.lateStarts > 0) {
      const starts = formatCount(tally.lateStarts, 'container');
      note(`${starts} started during the capture, which misses about the first second of each.`);
    }
  });
}

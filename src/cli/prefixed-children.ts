// The commands of `portside dev`, which share one terminal. Each leads a process group, and gets no input.
import spawn from 'cross-spawn';
import type { ChildProcess } from 'node:child_process';
import type { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Launch } from '../operator';
import { endGroup, ENDING, signalGroup, signalToSend, statusOf } from './child';
import { interruptSignal, lendSignals } from './interrupt';
import { canPaint, lendTerminal, note, paint, type Colour } from './terminal';

const COLOURS: Colour[] = ['cyan', 'yellow', 'green', 'magenta', 'blue'];
const NEWLINE = 10;
/** A longer line is printed in pieces. */
const MAX_LINE_BYTES = 64 * 1024;
/** How long a command's last output may take, if a process that it has left holds the pipe open. */
const DRAIN_MS = 1000;

/** Yields whole lines of `input` with the prefix before each, so that two commands never share a line. */
export async function* withPrefix(
  input: AsyncIterable<Buffer>,
  prefix: string,
): AsyncIterable<Buffer> {
  const start = Buffer.from(prefix);
  const end = Buffer.from([NEWLINE]);
  let rest = Buffer.alloc(0);
  for await (const chunk of input) {
    const parts: Buffer[] = [];
    rest = Buffer.concat([rest, chunk]);
    for (let at; (at = rest.indexOf(NEWLINE)) >= 0; rest = rest.subarray(at + 1)) {
      parts.push(start, rest.subarray(0, at + 1));
    }
    if (rest.length > MAX_LINE_BYTES) {
      parts.push(start, rest, end);
      rest = Buffer.alloc(0);
    }
    yield Buffer.concat(parts);
  }
  if (rest.length > 0) yield Buffer.concat([start, rest, end]);
}

async function copy(from: Readable | null, to: NodeJS.WriteStream, prefix: string): Promise<void> {
  for await (const lines of from ? withPrefix(from, prefix) : []) {
    await new Promise((done) => to.write(lines, done));
  }
}

export class PrefixedChildren {
  private readonly running = new Set<ChildProcess>();
  private giveBack: (() => void)[] = [];
  /** The signal that has told all commands to end. */
  endedBy: NodeJS.Signals | undefined;

  constructor(private readonly names: string[]) {
    // This aborts when nobody reads the output any more.
    interruptSignal.addEventListener('abort', () => this.end('SIGTERM'));
  }

  private prefixOf(name: string, stream: NodeJS.WriteStream): string {
    const width = Math.max(...this.names.map(({ length }) => length));
    const colour = COLOURS[this.names.indexOf(name) % COLOURS.length];
    return `${paint(colour, `${name.padEnd(width)} |`, stream)} `;
  }

  private hasBeenEnded(): boolean {
    return this.endedBy !== undefined;
  }

  /** Says something of Portside's own about one command. */
  say(name: string, text: string): void {
    process.stderr.write(this.prefixOf(name, process.stderr));
    note(text);
  }

  /** Passes a signal on, and kills what is left of each command a few seconds later. */
  private end(signal: NodeJS.Signals): void {
    this.endedBy ??= signal;
    for (const child of this.running) {
      if (process.platform === 'win32' || child.pid === undefined) {
        child.kill(signalToSend(signal, process.platform));
      } else {
        signalGroup(child.pid, signal);
        void endGroup(child.pid);
      }
    }
  }

  /** Returns the command's status, as a shell would. */
  async run(name: string, { line: [program = '', ...args], env, dir }: Launch): Promise<number> {
    if (interruptSignal.aborted || this.hasBeenEnded()) return 1;
    if (this.giveBack.length === 0) {
      this.giveBack = [lendTerminal(), lendSignals(ENDING, (signal) => this.end(signal))];
    }
    const leadsGroup = process.platform !== 'win32';
    const child = spawn(program, args, {
      // Most programs leave colours out when they write to a pipe.
      env: { ...(canPaint(process.stdout) && { FORCE_COLOR: '1' }), ...env },
      cwd: dir,
      stdio: ['ignore', 'pipe', 'pipe'],
      detached: leadsGroup,
    });
    const copying = Promise.allSettled([
      copy(child.stdout, process.stdout, this.prefixOf(name, process.stdout)),
      copy(child.stderr, process.stderr, this.prefixOf(name, process.stderr)),
    ]);
    this.running.add(child);
    try {
      const status = await statusOf(child);
      if (leadsGroup && child.pid !== undefined) {
        // Nothing else could end what the command has left in its group.
        if (!this.hasBeenEnded()) signalGroup(child.pid, 'SIGTERM');
        await endGroup(child.pid);
      }
      await Promise.race([copying, sleep(DRAIN_MS, undefined, { ref: false })]);
      return status;
    } finally {
      this.running.delete(child);
      if (this.running.size === 0) for (const restore of this.giveBack.splice(0)) restore();
    }
  }
}

import type { Duplex } from 'node:stream';
import { UnreachableError } from '../docker/client';
import type { Context } from '../docker/context';
import { startAttached } from '../docker/helpers';
import { ensureImage } from '../docker/images';
import { frames } from '../docker/streams';
import { baseDefinition, RENEW_IMAGE, type Place } from '../model/definition';
import { codeOf, PortsideError } from '../model/errors';
import { RecordReader, timeOf } from './pcap';
import script from './tcpdump.sh?raw';

export interface TapOptions {
  filter: string;
  /** Packets come within a tenth of a second, which costs tcpdump more for each. */
  isPrompt?: boolean;
  onReady: () => Promise<void>;
  /** No more records are read until this resolves, so a slow reader shows as dropped packets. */
  onRecords: (records: Buffer[]) => Promise<void>;
}

export interface TapResult {
  dropped: number;
  /** False if tcpdump was cut off, so that more may be missing. */
  isWhole: boolean;
}

/** The longest that the kernel keeps a packet from tcpdump. */
const HANDOVER_SECONDS = { usual: 1.1, prompt: 0.2 };
const QUIET_SECONDS = 0.2;
/** How long the engine may stay silent after the capture was told to end. */
const SILENCE_TIMEOUT_MS = 15_000;

const READY = 'listening on';
const ENDED = 'tcpdump has ended';

/** Whether tcpdump turned out to need SETGID. Before 4.99.5 it sets its groups even when it stays root. */
let setsGroups = false;

/**
 * Stops tcpdump only once it has written every packet from before the end of the capture, however slow the
 * reader is. The sign is that tcpdump writes nothing for a while, or writes a later packet.
 */
class Ending {
  isStopSent = false;
  private hasBegun = false;
  private isReading = true;
  private hasNewOutput = false;
  /** When the capture ended, in ms by the engine's clock. */
  private endTime = Infinity;
  private silence?: NodeJS.Timeout;

  constructor(
    private readonly stream: Duplex,
    private readonly handoverSeconds: number,
  ) {}

  begin(): void {
    this.hasBegun = true;
    this.wait(this.handoverSeconds);
    this.setReading(this.isReading);
  }

  /** The engine's silence is timed only while we read, since a slow reader may take as long as it likes. */
  setReading(isReading: boolean): void {
    this.isReading = isReading;
    clearTimeout(this.silence);
    if (this.hasBegun && isReading) {
      this.silence = setTimeout(() => this.stream.destroy(), SILENCE_TIMEOUT_MS);
    }
  }

  onRecords(records: Buffer[]): void {
    this.hasNewOutput = true;
    const last = records.at(-1);
    if (last && timeOf(last) > this.endTime) this.stop();
  }

  /**
   * Called when the script has finished a `wait`. `askedAt` is when the wait began, in whole seconds
   * rounded down.
   */
  onWaited(askedAt: number): void {
    this.endTime = Math.min(this.endTime, (askedAt + 1) * 1000);
    if (this.hasNewOutput) this.wait(QUIET_SECONDS);
    else this.stop();
  }

  private wait(seconds: number): void {
    this.hasNewOutput = false;
    this.stream.write(`wait ${seconds}\n`);
  }

  private stop(): void {
    if (!this.isStopSent) this.stream.write('stop\n');
    this.isStopSent = true;
  }
}

/** Returns what tcpdump said, and whether it ended because it was told to. */
async function runTcpdump(
  context: Context,
  place: Place,
  { filter, isPrompt, onReady, onRecords }: TapOptions,
): Promise<{ said: string; wasStopped: boolean }> {
  const { engine, signal } = context;
  const pace = isPrompt ? 'prompt' : 'usual';
  const { stream, close } = await startAttached(engine, {
    ...baseDefinition(await ensureImage(context)),
    script,
    args: [filter, pace],
    place,
    isUnlogged: true,
    capabilities: ['NET_RAW', ...(setsGroups ? ['SETGID'] : [])],
  });
  const reader = new RecordReader();
  const ending = new Ending(stream, HANDOVER_SECONDS[pace]);
  const end = (): void => ending.begin();
  if (signal.aborted) end();
  else signal.addEventListener('abort', end);

  let said = '';
  const onMessage = async (text: string): Promise<void> => {
    const wasReady = said.includes(READY);
    const [waited = '', askedAt] = /^waited (\d+)\n/m.exec(text) ?? [];
    said += text.replace(waited, '');
    if (askedAt) ending.onWaited(Number(askedAt));
    if (!wasReady && said.includes(READY)) await onReady();
  };
  try {
    for await (const { channel, data } of frames(stream)) {
      if (channel === 'stdout') {
        const records = reader.read(data);
        ending.onRecords(records);
        ending.setReading(false);
        await onRecords(records);
      } else {
        await onMessage(data.toString());
      }
      if (said.includes(ENDED)) break;
      ending.setReading(true);
    }
    return { said: said.replace(ENDED, ''), wasStopped: ending.isStopSent };
  } finally {
    ending.setReading(false);
    signal.removeEventListener('abort', end);
    await close();
  }
}

/** Whether the error only means a lost connection to the engine, or an abort. */
export function isTransient(error: unknown): boolean {
  const codes = ['ECONNRESET', 'EPIPE', 'ERR_STREAM_PREMATURE_CLOSE', 'ABORT_ERR'];
  return error instanceof UnreachableError || codes.includes(codeOf(error) ?? '');
}

/** Runs tcpdump in a network namespace until the context is aborted. */
export async function tap(context: Context, place: Place, options: TapOptions): Promise<TapResult> {
  const couldSetGroups = setsGroups;
  const { said, wasStopped } = await runTcpdump(context, place, options);
  if (said.includes(READY) || wasStopped) {
    const [, dropped] = /\b(\d+) packets? dropped by kernel/.exec(said) ?? [];
    return { dropped: Number(dropped ?? 0), isWhole: wasStopped && dropped !== undefined };
  }
  if (said.includes("Couldn't change to") && !couldSetGroups) {
    setsGroups = true;
    return tap(context, place, options);
  }
  const cause = said.trim().split('\n').at(-1) || 'tcpdump gave no reason';
  const hint = cause.includes('has no') ? RENEW_IMAGE : undefined;
  throw new PortsideError(`cannot capture: ${cause}`, hint, 'START_FAILED');
}

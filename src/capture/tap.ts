import { addAbortSignal } from 'node:stream';
import type { Context } from '../docker/context';
import { startAttached } from '../docker/helpers';
import { readyImage } from '../docker/images';
import { frames } from '../docker/streams';
import { idle, RENEW_IMAGE } from '../model/definition';
import { PortsideError } from '../model/errors';
import { RecordReader } from './pcap';
import script from './tcpdump.sh?raw';

export interface TapOptions {
  filter: string;
  onReady: () => Promise<void>;
  /** The next are read once this is done, so a slow reader shows as dropped packets. */
  onRecords: (records: Buffer[]) => Promise<void>;
}

/** For what is still on its way when the capture ends. */
const LAST_WORDS_MS = 15_000;

/** Before 4.99.5 tcpdump sets its groups even when it stays root. */
let setsGroups = false;

async function listen(
  context: Context,
  id: string,
  { filter, onReady, onRecords }: TapOptions,
): Promise<string> {
  const { engine, signal } = context;
  const { stream, close } = await startAttached(engine, {
    ...idle(await readyImage(context)),
    ...{ script, args: [filter], place: { type: 'container', id }, isUnlogged: true },
    capabilities: ['NET_RAW', ...(setsGroups ? ['SETGID'] : [])],
  });
  const [reader, overdue] = [new RecordReader(), new AbortController()];
  const finish = (): void => {
    stream.write('\n');
    setTimeout(() => overdue.abort(), LAST_WORDS_MS).unref();
  };
  if (signal.aborted) finish();
  else signal.addEventListener('abort', finish);
  let said = '';
  try {
    for await (const { channel, data } of frames(addAbortSignal(overdue.signal, stream))) {
      if (channel === 'stdout') await onRecords(reader.read(data));
      else {
        const wasReady = said.includes('listening on');
        said = (said + data.toString()).slice(-4096);
        if (!wasReady && said.includes('listening on')) await onReady();
      }
    }
    return said;
  } finally {
    signal.removeEventListener('abort', finish);
    await close();
  }
}

/** Runs tcpdump in a container's namespace until the context is aborted. Returns how many packets it dropped. */
export async function tap(context: Context, id: string, options: TapOptions): Promise<number> {
  const couldSetGroups = setsGroups;
  const said = await listen(context, id, options);
  if (said.includes('listening on'))
    return Number(/(\d+) packets? dropped by kernel/.exec(said)?.[1] ?? 0);
  if (said.includes("Couldn't change to") && !couldSetGroups) {
    setsGroups = true;
    return tap(context, id, options);
  }
  const cause = said.trim().split('\n').at(-1) || 'tcpdump gave no reason';
  throw new PortsideError(
    `cannot capture: ${cause}`,
    cause.includes('has no') ? RENEW_IMAGE : undefined,
    'START_FAILED',
  );
}

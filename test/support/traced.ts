// Feeds a trace's decoders with made-up connections, with no engine.
import type { CallInfo } from '../../src/model/api';
import type { EndedCall, Party } from '../../src/trace/call';
import { toReports } from '../../src/trace/call-info';
import { Pipeline, type PipelineOptions } from '../../src/trace/pipeline';

/** What one side says in one go. */
export type Turn = [sender: 'client' | 'server', data: Buffer | string];

const partyOf = (name: string): Party => {
  const [service, replica = '1'] = name.split('#');
  if (/^[\d.]+$/.test(name)) return { name, isService: false, isAddress: true };
  return { name: service!, instance: replica, isService: name !== 'host' };
};

export function tracer(options: Partial<PipelineOptions> & { full?: boolean } = {}) {
  const { full = false } = options;
  const keeps = { parameters: full, bodies: full };
  const pipeline = new Pipeline({ services: [], keeps, ...options }, (client, server) => ({
    from: partyOf(client.address),
    to: partyOf(server.address),
    port: server.port,
  }));
  const detail = { full, headers: true, har: false };
  const infos = async (calls: EndedCall[]) =>
    (await toReports(calls, detail)).map(({ call }) => call);
  let [time, total] = [1_700_000_000_000, 0];

  /** A connection from `web#2` or `host` to `api:3000`. Unless it `isOld`, the trace sees it open. */
  function connect(
    from = 'api',
    to = 'db:5432',
    { isOld = false, accepts = true, clientPort = 40_000 + (total % 20_000) } = {},
  ) {
    const connection = String(++total);
    const ends = { client: `${from}:${clientPort}`, server: to };
    const emit = (sender: Turn[0], what: object) => {
      const other = ends[sender === 'client' ? 'server' : 'client'];
      pipeline.flows.read({
        time: (time += 0.001),
        connection,
        from: ends[sender],
        to: other,
        ...what,
      });
    };
    if (!isOld) emit('client', { event: 'opens' });
    if (!isOld && accepts) emit('server', { event: 'accepts' });
    const say = (...turns: Turn[]) => {
      for (const [sender, data] of turns)
        if (data.length > 0) emit(sender, { data: Buffer.from(data) });
      return api;
    };
    const api = {
      say,
      ask: (data: Turn[1]) => say(['client', data]),
      answer: (data: Turn[1]) => say(['server', data]),
      event: (sender: Turn[0], event: string, lost?: number) => emit(sender, { event, lost }),
      close: () =>
        (['client', 'server'] as const).forEach((side) => emit(side, { event: 'closes' })),
    };
    return api;
  }

  return {
    pipeline,
    connect,
    sleep: (ms: number) => void (time += ms),
    /** The calls that are ready after this much silence. */
    after: (ms: number) => infos(pipeline.take((time += ms))),
    finish: () => infos(pipeline.finish(time)),
  };
}

/** A call on one line, with all that a user would read of it but its time. */
export function lineOf({ summary, rows, error, note }: CallInfo) {
  return [summary, rows !== undefined && `${rows} rows`, error, note].filter(Boolean).join(' | ');
}

export async function linesOf(turns: Turn[], { isOld = false, full = false } = {}) {
  const trace = tracer({ full });
  trace.connect('api', 'db:5432', { isOld }).say(...turns);
  return [...(await trace.after(200)), ...(await trace.finish())].map(lineOf);
}

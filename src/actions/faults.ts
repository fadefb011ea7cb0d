import type { FaultOptions, Ports, RunningFault } from '../model/api';
import { isRecord } from '../util/collections';
import type { Client } from './client';
import { startWithHandle } from './handles';

/** The library's `fault`, whose options may stand in the place of its ports. */
export function startFault(
  client: Client,
  target: string,
  second: Ports | FaultOptions | undefined,
  third: FaultOptions = {},
): Promise<RunningFault> {
  const ports = isRecord(second) ? undefined : (second as Ports | undefined);
  const { body, endsWithProcess = true, ...options } = isRecord(second) ? second : third;
  const text = typeof body === 'object' ? JSON.stringify(body) : body;
  const flags = { ...options, body: text, kind: 'fault', target, ports };
  return startWithHandle(client, { ...flags, endsWithProcess: Boolean(endsWithProcess) });
}

// The keys of a spec that only a fault has. kinds/fault/ reads and checks them.
import type { Filter } from './filter';

/** Each value is in its one normal form, with its unit. */
export interface FaultSettings {
  /** The callers that the fault hits. Without this, it hits all. */
  from?: string[];
  for?: string;
  delay?: string;
  jitter?: string;
  bandwidth?: string;
  loss?: string;
  down?: true;
  hang?: true;
  offline?: true;
  status?: string;
  body?: string;
  percent?: string;
  first?: string;
}

/** Whether a fault works on HTTP requests. Any other works on packets. */
export function hitsRequests(fault: FaultSettings & Filter): boolean {
  const { status, header, path, percent, first } = fault;
  return [status, header, path, percent, first].some((value) => value !== undefined);
}

/** The callers of `from`, as they are at present. */
export interface Callers {
  /** Each caller as an explicit TARGET, which finds it again after it is re-created. */
  references: string[];
  /** Each place that they call from. Its id changes when a container joins a network anew, even with the same addresses. */
  endpoints: { id: string; addresses: string[] }[];
}

/** The header with which a splitter names the faults that have hit a request, in its answer. */
export const FAULT_HEADER = 'portside-fault';

/** The source that a fault gives a packet which must be lost on its way out. No receiver takes such a packet. */
export const NO_SOURCE = { ip: '224.0.0.0', ip6: 'ff00::' };

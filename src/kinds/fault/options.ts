import type { FaultSettings } from '../../model/fault';
import { parseTarget } from '../../model/names';
import type { KindOption } from '../kind';
import {
  parseBody,
  parseFirst,
  parsePercent,
  parseRate,
  parseShare,
  parseStatus,
  timeWithin,
} from './values';

function parseCaller(value: string | number): string {
  parseTarget(String(value));
  return String(value);
}

export const OPTIONS: Record<keyof FaultSettings, KindOption> = {
  delay: {
    value: 'time',
    help: 'make each round trip this much longer, as in 300ms',
    parse: timeWithin('0ms', '5m'),
  },
  jitter: {
    value: 'time',
    help: 'vary the delay by up to this much, either way',
    parse: timeWithin('0ms', '5m'),
  },
  bandwidth: { value: 'rate', help: 'limit each direction, as in 1mbit', parse: parseRate },
  loss: { value: 'share', help: 'lose this share of round trips, as in 5%', parse: parseShare },
  down: { help: 'refuse new connections, and reset open ones' },
  hang: { help: 'answer nothing, not even a new connection' },
  offline: { help: 'keep the target from calling outside its networks' },
  status: { value: 'code', help: 'answer HTTP requests with this status', parse: parseStatus },
  body: { value: 'text', help: 'the body of those answers', parse: parseBody },
  percent: { value: 'n', help: 'hit only this many HTTP requests of 100', parse: parsePercent },
  first: { value: 'n', help: 'hit only the first n HTTP requests', parse: parseFirst },
  from: {
    value: 'target',
    help: 'hit only the calls of this container or service',
    isList: true,
    parse: parseCaller,
  },
  for: { value: 'time', help: 'end after this time, as in 30s', parse: timeWithin('1s', '24h') },
};

// Which of a fault's keys go together.
import { hitsRequests } from '../../model/fault';
import { describeFilter } from '../../model/filter';
import { isPortless, requestedPorts, type Spec, type SpecRule } from '../../model/spec';
import { msOf } from './values';

/** Each of these leaves nothing for another effect to do. */
const SOLE_EFFECTS = ['down', 'hang', 'offline'] as const;
const LINK_EFFECTS = ['bandwidth', 'loss'] as const;
const EFFECTS = [...SOLE_EFFECTS, 'delay', ...LINK_EFFECTS, 'status'] as const;

const SECOND_FAULT = 'Start a second fault for that.';
/** A splitter must take the addresses of all callers in one message. */
const MAX_CALLERS = 64;

/** The statuses whose answers have no body. */
const BODILESS = ['204', '205', '304'];

function effectRules(spec: Spec): SpecRule[] {
  const given = EFFECTS.filter((key) => spec[key] !== undefined);
  const [first = 'kind', second] = given;
  const isSole = SOLE_EFFECTS.some((key) => key === first);
  const onPackets = [...SOLE_EFFECTS, ...LINK_EFFECTS].find((key) => spec[key]);
  const isMixed = onPackets && hitsRequests(spec) && !(isSole && second);
  return [
    [
      'kind',
      given.length === 0 && spec.jitter === undefined && spec.body === undefined,
      'a fault needs one of delay, bandwidth, loss, down, hang, offline or status',
    ],
    [first, isSole && second, `it cannot go with ${second ?? ''}. ${SECOND_FAULT}`],
    [
      onPackets ?? 'kind',
      isMixed,
      spec.status
        ? `it works on packets, and status on HTTP requests. ${SECOND_FAULT}`
        : 'it works on packets, so path, header, percent and first cannot choose requests for it',
    ],
    ['jitter', spec.jitter && !spec.delay, 'it varies a delay, so give one'],
    [
      'jitter',
      spec.delay && msOf(spec.jitter) > msOf(spec.delay),
      'it may be at most as long as the delay',
    ],
    ['body', spec.body !== undefined && !spec.status, 'an answer needs a status, such as 200'],
    [
      'body',
      spec.body && BODILESS.includes(spec.status ?? ''),
      `an answer with the status ${spec.status ?? ''} has none`,
    ],
    ['first', spec.first && spec.percent, 'it cannot go with percent'],
  ];
}

export function faultRules(spec: Spec): SpecRule[] {
  const notForOffline = "offline hits the target's own calls, so it takes no";
  return [
    ...effectRules(spec),
    ['from', spec.offline && spec.from, `${notForOffline} callers`],
    [
      'from',
      (spec.from?.length ?? 0) > MAX_CALLERS,
      `a fault takes at most ${MAX_CALLERS} callers`,
    ],
    [
      'path',
      describeFilter({ ...spec, header: undefined }).includes('*'),
      'a path is no pattern, and takes all that is below it. Write /orders for /orders/*.',
    ],
    ['ports', spec.offline && !isPortless(spec), `${notForOffline} ports`],
    [
      'ports',
      requestedPorts(spec)?.some(({ address, listen, to }) => address ?? listen !== to),
      "a fault takes the target's own ports, with no mapping. Write them as 5432 or 53/udp.",
    ],
  ];
}

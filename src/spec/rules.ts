// What a spec must not ask for, once each of its values is known to be well formed.
import { intakeOf } from '../intakes';
import { kindOf, KINDS, listensOnHost, takesTarget } from '../kinds';
import type { Kind } from '../kinds/kind';
import { whyClientsAreHidden } from '../model/addresses';
import { ProblemsError } from '../model/errors';
import { bindAddress, formatPort, portsClash, type HostPort } from '../model/ports';
import { requestedPorts, type Spec, type SpecRule } from '../model/spec';
import { relayNamed, RELAYS } from '../relays';
import { groupBy } from '../util/collections';
import { suggestion } from '../util/text';

export interface Problem {
  path: string[];
  message: string;
  /** The key itself is wrong, rather than its value. */
  atKey?: boolean;
}

function shapeRules(spec: Spec, kind: Kind): SpecRule[] {
  const { target, to, ports, network } = spec;
  const { name, sendsTo } = kind;
  return [
    ['target', takesTarget(kind) && !target, `${name} needs a target`],
    ['target', !takesTarget(kind) && target, `${name} takes no target`],
    ['to', sendsTo === 'to' && !to, `${name} needs a destination`],
    ['to', sendsTo !== 'to' && to, `${name} takes no destination`],
    ['ports', !ports && !kind.findPorts, `${name} needs ports`],
    ['ports', ports === 'auto' && sendsTo !== 'target', `${name} cannot follow ports with auto`],
    ['route', spec.route && sendsTo === 'log', `${name} has no destination to route to`],
    ['cut', spec.cut && kind.listens !== 'target', `${name} has no connections from before to cut`],
    ['network', network && !kind.usage.network, `${name} joins no network`],
  ];
}

/** The keys that a session takes even if it relays nothing. */
const BASIC_KEYS = ['kind', 'target', 'ports', 'image', 'header', 'path'];

/** Refuses the keys that are another kind's own, and those about relaying where a user has no choice. */
function foreignKeyRules(spec: Spec, { name, sendsTo, relay, options = {} }: Kind): SpecRule[] {
  const given = Object.entries(spec).flatMap(([key, value]) => (value === undefined ? [] : key));
  return given.flatMap((key): SpecRule[] => {
    if (key in options || BASIC_KEYS.includes(key)) return [];
    const owner = KINDS.find((each) => each.options && key in each.options);
    const ownWay = sendsTo === 'nowhere' ? 'it relays nothing' : 'it has a relay of its own';
    const why = owner ? `it is for a ${owner.name}` : ownWay;
    const meant = owner && suggestion(key, BASIC_KEYS);
    return [
      [
        key as keyof Spec,
        owner ?? relay,
        `${name} does not take this, since ${why}${meant ? `. ${meant}` : ''}`,
      ],
    ];
  });
}

function portRules(spec: Spec): SpecRule[] {
  const requests = requestedPorts(spec) ?? [];
  const onHost = listensOnHost(spec);
  const fixed = requests.flatMap((request): HostPort[] => {
    const address = onHost ? bindAddress(request) : '0.0.0.0';
    const { protocol, listen } = request;
    return typeof listen === 'number' ? [{ protocol, address, port: listen }] : [];
  });
  const twice = [...groupBy(fixed, ({ port }) => port).values()]
    .map((same) => same.find((a, index) => same.slice(0, index).some((b) => portsClash(a, b))))
    .find(Boolean);
  return [
    ['ports', twice, `port ${twice ? formatPort(twice.port, twice.protocol) : ''} is given twice`],
    [
      'ports',
      !onHost &&
        spec.to &&
        requests.some(({ address, listen }) => address ?? typeof listen !== 'number'),
      `${spec.kind} needs the exact port that callers use, with no address. Write it as 80:3000.`,
    ],
  ];
}

function tlsRules(spec: Spec): SpecRule[] {
  const listensUdp = requestedPorts(spec)?.some(({ protocol }) => protocol === 'udp');
  const sendsUdp = spec.to_proto ? spec.to_proto.startsWith('udp') : listensUdp;
  const noUdp = 'TLS cannot be used with UDP. Give the UDP ports a session of their own.';
  return [
    ['tls', spec.tls && listensUdp, noUdp],
    ['to_tls', spec.to_tls && sendsUdp, noUdp],
    ['tls_key', spec.tls_cert && !spec.tls_key, 'a certificate needs its key'],
    ['tls_cert', spec.tls_key && !spec.tls_cert, 'a key needs its certificate'],
    ['to_key', spec.to_cert && !spec.to_key, 'a certificate needs its key'],
    ['to_cert', spec.to_key && !spec.to_cert, 'a key needs its certificate'],
    [
      'to_insecure',
      spec.to_insecure && spec.to_ca,
      'this would ignore the authority that is given',
    ],
  ];
}

/** The rules that refuse a spec which could not work on any engine. */
function engineRules(spec: Spec, kind: Kind): SpecRule[] {
  const requests = requestedPorts(spec);
  const relay = relayNamed(spec.relay);
  const carried = requests?.filter(({ protocol }) => protocol === (relay?.protocol ?? protocol));
  const obstacle =
    relay && carried?.length === 0
      ? `it carries ${relay.protocol?.toUpperCase() ?? ''} only`
      : (carried ?? [undefined]).map((port) => relay?.refuses?.(spec, kind, port)).find(Boolean);
  const blind = whyClientsAreHidden(requests?.map(bindAddress) ?? ['127.0.0.1']);
  return [
    [
      'relay',
      obstacle,
      `the ${spec.relay ?? ''} relay cannot serve this: ${obstacle ?? ''}. Leave the relay to Portside.`,
    ],
    ['allow', spec.allow && listensOnHost(spec) && blind, blind ?? ''],
  ];
}

export function ruleProblems(spec: Spec): Problem[] {
  const kind = kindOf(spec);
  const own = [kind, ...RELAYS].flatMap((part) => part.rules?.(spec) ?? []);
  const foreign = foreignKeyRules(spec, kind).filter(([, broken]) => broken);
  // Nothing more needs saying about a key that must go.
  const others = [
    ...shapeRules(spec, kind),
    ...portRules(spec),
    ...tlsRules(spec),
    ...(intakeOf(spec).rules?.(spec, kind) ?? []),
    ...engineRules(spec, kind),
    ...own,
  ].filter(([key, broken]) => broken && !foreign.some(([each]) => each === key));
  return [...foreign, ...others].map(([key, , message]) => ({ path: [key], message }));
}

/** Names each problem by its flag. */
export function flagsError(problems: Problem[]): ProblemsError {
  const flagOf = (key: string = 'kind'): string =>
    ['kind', 'target', 'ports'].includes(key) ? '' : `--${key.replaceAll('_', '-')}: `;
  return new ProblemsError(problems.map(({ path, message }) => flagOf(path[0]) + message));
}

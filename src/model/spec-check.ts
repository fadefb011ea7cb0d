import type * as z from 'zod';
import { familyOf, isHostName, isLoopback, normalAddress } from './addresses';
import { groupBy, isRecord } from './collections';
import {
  bindAddress,
  formatPort,
  portsClash,
  splitMappings,
  type HostPort,
  type PortRequest,
} from './ports';
import { parseSocatOption } from './socat-options';
import { listensOnHost, requestedPorts } from './spec';
import { specSchema, type SessionSpec } from './spec-schema';
import { parseTarget } from './targets';
import { quote, suggestion } from './text';

export interface Problem {
  path: string[];
  message: string;
  /** The key itself is wrong, rather than its value. */
  atKey?: boolean;
}

export function problemsOf(error: z.ZodError, knownKeys: readonly string[]): Problem[] {
  return error.issues.flatMap((issue): Problem[] => {
    const path = issue.path.map(String);
    if (issue.code !== 'unrecognized_keys') return [{ path, message: issue.message }];
    return issue.keys.map((key) => ({
      path: [...path, key],
      message: [`unknown key ${quote(key)}`, suggestion(key, knownKeys)].filter(Boolean).join('. '),
      atKey: true,
    }));
  });
}

/** The host ports that a spec names outright. */
export function fixedHostPorts(spec: SessionSpec): HostPort[] {
  if (!listensOnHost(spec)) return [];
  return (requestedPorts(spec) ?? []).flatMap((request) =>
    typeof request.listen === 'number'
      ? [{ protocol: request.protocol, address: bindAddress(request), port: request.listen }]
      : [],
  );
}

type Rule = [key: keyof SessionSpec, broken: unknown, message: string];

function shapeRules(spec: SessionSpec): Rule[] {
  const { kind, target, to, ports } = spec;
  const hasTarget = kind !== 'forward' && kind !== 'listen';
  const aliasName = kind === 'alias' && target ? parseTarget(target).name : undefined;
  const towardDestination = spec.to_tls ?? spec.to_proto;
  return [
    ['target', hasTarget && !target, `${kind} needs a target`],
    ['target', !hasTarget && target, `${kind} takes no target`],
    ['target', aliasName && !isHostName(aliasName), `${quote(aliasName ?? '')} is not a host name`],
    ['to', kind === 'forward' && !to, 'forward needs a destination'],
    ['to', (kind === 'expose' || kind === 'listen') && to, `${kind} takes no destination`],
    [
      'kind',
      kind === 'listen' && towardDestination,
      'listen has no destination to give options to',
    ],
    ['ports', !ports && kind !== 'expose' && kind !== 'alias', `${kind} needs ports`],
    ['ports', ports === 'auto' && kind !== 'expose', 'only expose can follow ports with auto'],
    ['network', spec.network && ['redirect', 'listen'].includes(kind), `${kind} joins no network`],
  ];
}

function portRules(spec: SessionSpec): Rule[] {
  const requests = requestedPorts(spec) ?? [];
  const onHost = listensOnHost(spec);
  const claims = requests.flatMap((request): HostPort[] => {
    const address = onHost ? bindAddress(request) : '0.0.0.0';
    const { protocol, listen } = request;
    return typeof listen === 'number' ? [{ protocol, address, port: listen }] : [];
  });
  const twice = [...groupBy(claims, ({ port }) => port).values()]
    .map((same) => same.find((a, index) => same.slice(0, index).some((b) => portsClash(a, b))))
    .find(Boolean);
  const onlyUdp = requests.length > 0 && requests.every(({ protocol }) => protocol === 'udp');
  const tcpOption = spec.socat_opts?.find((option) => parseSocatOption(option).tcpOnly);
  return [
    ['ports', twice, `port ${twice ? formatPort(twice.port, twice.protocol) : ''} is given twice`],
    [
      'ports',
      !onHost && requests.some(({ address, listen }) => address ?? typeof listen !== 'number'),
      `${spec.kind} needs the exact port that callers use, with no address. Write it as 80:3000.`,
    ],
    [
      'ports',
      spec.kind === 'listen' &&
        requests.some(({ listen, to }) => listen !== 'any' && listen !== to),
      'listen has no destination port. Write PORT or ADDRESS:PORT.',
    ],
    ['socat_opts', onlyUdp && tcpOption, `the socat option ${quote(tcpOption ?? '')} needs TCP`],
  ];
}

function tlsRules(spec: SessionSpec): Rule[] {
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

/** Why the kernel cannot relay a port of this spec, whatever the engine holds. */
export function kernelObstacle(spec: SessionSpec, port?: PortRequest): string | undefined {
  if (spec.kind === 'redirect' || spec.kind === 'listen') return `${spec.kind} always uses socat`;
  if (spec.tls ?? spec.to_tls) return 'the kernel cannot add TLS';
  if (spec.capture) return 'the kernel cannot capture';
  if (spec.socat_opts) return 'socat options are given';
  if (port && spec.to_proto && !spec.to_proto.startsWith(port.protocol))
    return 'the kernel cannot cross between TCP and UDP';
  const listensIpv6 = port && listensOnHost(spec) && familyOf(bindAddress(port)) === 6;
  const usesIpv6 = listensIpv6 || spec.to_proto?.endsWith('6') || familyOf(spec.to ?? '') === 6;
  return usesIpv6 ? 'it serves IPv4 only' : undefined;
}

/** What no engine could serve. */
function engineRules(spec: SessionSpec): Rule[] {
  const requests = requestedPorts(spec);
  const obstacle =
    spec.relay === 'kernel' &&
    (requests ?? [undefined]).map((port) => kernelObstacle(spec, port)).find(Boolean);
  const hidden = (requests?.map(bindAddress) ?? ['127.0.0.1']).find(
    (address) => isLoopback(address) || familyOf(address) === 6,
  );
  return [
    [
      'relay',
      obstacle,
      `the kernel relay cannot serve this: ${obstacle || ''}. Leave the relay to Portside.`,
    ],
    [
      'allow',
      spec.allow && listensOnHost(spec) && hidden,
      `Docker hides the address of clients that connect to ${hidden ?? ''}, so they cannot be limited. Listen on an IPv4 address other than loopback, as in 0.0.0.0:8080:80.`,
    ],
  ];
}

/** `listen` has no right side, so there ADDRESS:PORT stands for ADDRESS:PORT:PORT. */
export function completeListenAddress(mapping: string): string {
  return mapping.replace(
    /^([\d.]+|\[.*\]):([\d-]+)(?=\/|$)/,
    (whole, host: string, port: string) => (normalAddress(host) ? `${whole}:${port}` : whole),
  );
}

function withListenAddresses(input: unknown): unknown {
  if (!isRecord(input) || String(input.kind).trim().toLowerCase() !== 'listen') return input;
  const items = [input.ports].flat();
  if (!items.every((item) => typeof item === 'string')) return input;
  return { ...input, ports: splitMappings(items).map(completeListenAddress) };
}

/** Makes what the options imply explicit, so that two spellings of a session compare equal. */
function withImplied(spec: SessionSpec): SessionSpec {
  const toTls = spec.to_ca ?? spec.to_cert ?? spec.to_name ?? spec.to_insecure;
  return {
    ...spec,
    ...((spec.tls_cert ?? spec.tls_ca) && { tls: true }),
    ...(toTls && { to_tls: true }),
    ...(!listensOnHost(spec) && { to: spec.to ?? 'host' }),
  };
}

function ruleProblems(spec: SessionSpec): Problem[] {
  return [...shapeRules(spec), ...portRules(spec), ...tlsRules(spec), ...engineRules(spec)]
    .filter(([, broken]) => broken)
    .map(([key, , message]) => ({ path: [key], message }));
}

/** The one gate between any source and a spec. It reports all that is wrong at once. */
export function checkSpec(given: unknown): { spec?: SessionSpec; problems: Problem[] } {
  const input = withListenAddresses(given);
  const parsed = specSchema.safeParse(input);
  if (parsed.success) {
    const spec = withImplied(parsed.data);
    const problems = ruleProblems(spec);
    return problems.length > 0 ? { problems } : { spec, problems };
  }
  const problems = problemsOf(parsed.error, Object.keys(specSchema.shape));
  const bad = problems.map(({ path }) => path[0]);
  const entries = Object.entries(isRecord(input) ? input : {}).filter(
    ([key]) => !bad.includes(key),
  );
  const rest = specSchema.safeParse(Object.fromEntries(entries));
  // A key that seems to be missing may be the misspelt one.
  const isNews = ({ path: [key = ''] }: Problem): boolean =>
    !bad.includes(key) &&
    (entries.some(([name]) => name === key) || !problems.some(({ atKey }) => atKey));
  return {
    problems: [
      ...problems,
      ...(rest.success ? ruleProblems(withImplied(rest.data)).filter(isNews) : []),
    ],
  };
}

// Puts this machine's addresses and ports in place of the hosts that variables name.
import { bracketed } from '../../model/addresses';
import type { Variable } from '../../model/variables';
import { unique } from '../../util/collections';
import { formatList, shellWord } from '../../util/text';
import { byName, keepsPorts, type KnownHost } from '../names/known-hosts';
import { findReferences, type HostReference, type Span } from './references';

/** Which programs can call a neighbour by its name. */
export type NameSupport = 'all' | 'node-and-python' | 'none';

export interface Rewritten {
  variables: Variable[];
  /** The names of the variables that changed. */
  names: string[];
  /** The addresses that were written into the variables. */
  addresses: string[];
  /** `details` and `warnings` show no more of a value than its hosts and ports. */
  details: string[];
  warnings: string[];
}

interface Edit extends Span {
  text: string;
}

/** A reference to a known host, with the address at which this machine reaches that host. */
interface Move {
  reference: HostReference;
  host: KnownHost;
  address: string;
  /** Set if the port must change. Undefined too where the reference does not tell which port it means. */
  port?: { real: number; here: number };
  /** The port is the same here, or there is a place for the new one. */
  isPossible: boolean;
}

function applyEdits(value: string, edits: Edit[]): string {
  const pieces: string[] = [];
  let at = 0;
  for (const { start, end, text } of edits.sort((a, b) => a.start - b.start)) {
    // Two hosts can share one port.
    if (start < at) continue;
    pieces.push(value.slice(at, start), text);
    at = end;
  }
  return pieces.join('') + value.slice(at);
}

function editsFor({ reference, address, port }: Move): Edit[] {
  const { start, end, portSpan, portPlace } = reference;
  const edits = [{ start, end, text: bracketed(address) }];
  if (port && portSpan) return [...edits, { ...portSpan, text: String(port.here) }];
  if (!port || !portPlace) return edits;
  const { at, prefix } = portPlace(port.real);
  return [...edits, { start: at, end: at, text: `${prefix}${port.here}` }];
}

function planMove(reference: HostReference, host: KnownHost): Move | undefined {
  const { address, ports } = host;
  const tcp = ports.filter(({ protocol }) => protocol === 'tcp');
  const onlyPort = tcp.length === 1 ? tcp[0] : undefined;
  const meant = reference.port
    ? [...tcp, ...ports].find(({ port }) => port === reference.port)
    : onlyPort;
  if (!address || (reference.certainty === 'with-port' && !meant && !host.isOpen)) return undefined;
  const move = { reference, host, address };
  if (keepsPorts(host) || (meant && meant.port === meant.listen)) {
    return { ...move, isPossible: true };
  }
  const { portSpan, portPlace, portVariable, port: written } = reference;
  // PostgreSQL's own library is sure to read PGPORT.
  const hasVariable = portVariable === 'PGPORT' || (portVariable && written);
  return {
    ...move,
    port: meant && { real: meant.port, here: meant.listen },
    isPossible: Boolean(meant && (portSpan ?? portPlace ?? hasVariable)),
  };
}

function describeMove({ reference, address, port }: Move): string {
  const withPort = (host: string, number?: number): string => (number ? `${host}:${number}` : host);
  const real = port?.real ?? reference.port;
  return `${withPort(reference.host, real)} -> ${withPort(bracketed(address), port?.here ?? real)}`;
}

/**
 * Returns the `-e` flags with which the user can make these moves. A value is shown only if it holds
 * nothing but hosts.
 */
function flagsFor(name: string, value: string, moves: Move[]): string {
  const blanks = moves.map(({ reference: { start, end } }) => ({ start, end, text: '' }));
  if (/[^\s,;]/.test(applyEdits(value, blanks))) {
    const places = moves.map(({ reference, address, port }) => {
      const withPort = port ? ` and its port ${port.here}` : '';
      return `${address}${withPort} in place of ${reference.host}`;
    });
    return `\`-e ${shellWord(name)}=VALUE\`, with ${formatList(unique(places))}`;
  }
  const portVariable = moves[0]?.reference.portVariable;
  const edits = moves.map(({ reference: { start, end }, address, port }) => ({
    start,
    end,
    text: port && !portVariable ? `${address}:${port.here}` : address,
  }));
  const port = moves[0]?.port?.here;
  const settings = [
    `${name}=${applyEdits(value, edits)}`,
    ...(portVariable && port ? [`${portVariable}=${port}`] : []),
  ];
  return `\`${settings.map((each) => `-e ${shellWord(each)}`).join(' ')}\``;
}

function warningFor(name: string, value: string, left: Move[], support: NameSupport): string {
  const [{ host, port, reference, isPossible }] = left as [Move];
  const fails = support === 'none' ? 'will not work' : 'works only in Node and Python';
  const flags = flagsFor(name, value, left);
  if (reference.certainty === 'unsure') {
    const hosts = formatList(unique(left.map((each) => each.reference.host)));
    return `${name} may name ${hosts} as a host. If so, it ${fails}. Add ${flags}.`;
  }
  if (isPossible) {
    return `${name} keeps the name ${reference.host} for its certificate, so it ${fails}. For another program, add ${flags}.`;
  }
  if (reference.port && !port) {
    return `${name} will not work, since ${host.name} has no port ${reference.port} here.`;
  }
  const cause = host.whyMoved ?? `A port of ${host.name} has another number here`;
  return port
    ? `${cause}, so ${name} ${fails}. Add ${flags}.`
    : `${cause}, so ${name} ${fails}. Write the port in it.`;
}

function certificateWarning(name: string, moves: Move[]): string[] {
  const { reference, address } = moves.find((move) => move.reference.usesTls) ?? {};
  if (!reference) return [];
  return [
    `${name} now calls ${address ?? ''} over TLS, so a certificate for ${reference.host} will not match.`,
  ];
}

/**
 * Rewrites the hosts and ports in variables. If every program can resolve the names, only a host with a
 * moved port is rewritten.
 */
export function rewrite(
  variables: Variable[],
  knownHosts: KnownHost[],
  support: NameSupport,
): Rewritten {
  const hosts = byName(knownHosts);
  const values = new Map(variables);
  const result = new Map(variables);
  const report: Omit<Rewritten, 'variables'> = {
    names: [],
    addresses: [],
    details: [],
    warnings: [],
  };
  for (const [name, references] of findReferences(variables)) {
    const value = values.get(name) ?? '';
    const moves = references.flatMap((reference) => {
      const host = hosts.get(reference.host);
      if (!host || (support === 'all' && keepsPorts(host))) return [];
      // A service's own name is more likely a label than a call to itself.
      if (host.isSelf && reference.certainty === 'unsure') return [];
      return planMove(reference, host) ?? [];
    });
    // A TLS host keeps its name if the name can be resolved, since an address would fail the certificate's check.
    const isDone = ({ isPossible, reference }: Move): boolean =>
      isPossible && reference.certainty !== 'unsure' && !(reference.usesTls && support !== 'none');
    const done = moves.filter(isDone);
    const left = moves.filter((move) => !isDone(move));
    if (left.length > 0) report.warnings.push(warningFor(name, value, left, support));
    if (done.length === 0) continue;

    result.set(name, applyEdits(value, done.flatMap(editsFor)));
    for (const { reference, port, address } of done) {
      if (port && reference.portVariable) result.set(reference.portVariable, String(port.here));
      report.addresses.push(address);
    }
    report.names.push(name);
    report.details.push(`Rewrote ${name}: ${formatList(unique(done.map(describeMove)))}`);
    report.warnings.push(...certificateWarning(name, done));
  }
  return { ...report, addresses: unique(report.addresses), variables: [...result] };
}

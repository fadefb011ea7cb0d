// `serve` gives a web service a URL under .localhost. relays/router/ has the programs that do it.
import type { SessionInfo } from '../../model/api';
import { InvalidError, PortsideError } from '../../model/errors';
import { hasDns, type Attachment } from '../../model/inventory';
import { shortName } from '../../model/references';
import { schemeOf, SHARED_PORTS, urlOf, type ServeSettings } from '../../model/served';
import { hasStarted, type Session } from '../../model/session';
import { networksNamed } from '../../model/snapshot';
import { requestedPorts, type Spec, type SpecRule } from '../../model/spec';
import { whyNotHttp } from '../../model/usual-ports';
import { formatList, quote } from '../../util/text';
import type { Kind, KindOption, Note, ResolvedSpec } from '../kind';
import { defaultLabel, DOMAIN, parseLabel } from './names';
import { chooseWebPort, webPorts } from './web-port';

function parsePort(value: string | number): string {
  const text = String(value).trim();
  if (/^\d{1,5}$/.test(text) && Number(text) >= 1 && Number(text) <= 65535) {
    return String(Number(text));
  }
  throw new InvalidError(`${quote(text)} is not a port`, 'Write a number from 1 to 65535.');
}

const OPTIONS: Record<keyof ServeSettings, KindOption> = {
  as: { value: 'name', help: 'answer at NAME.localhost', parse: parseLabel },
  port: {
    value: 'port',
    help: 'the host port, if not the one that all projects share',
    parse: parsePort,
  },
  https: { help: "use HTTPS, with an authority of this machine's", readsStateFolder: true },
  inside: { help: "make the URL work in the project's containers too" },
};

function hostNameOf({ spec, destination, snapshot }: ResolvedSpec): string {
  const reference = ('reference' in destination && destination.reference) || (spec.target ?? '');
  const container = snapshot.containers.find(({ name }) => reference === `container/${name}`);
  return (spec.as ?? defaultLabel(reference, container)) + DOMAIN;
}

function isOfScheme(spec: Spec, other: Spec): boolean {
  return other.kind === spec.kind && schemeOf(other) === schemeOf(spec);
}

/** The port that other sessions have comes first, so that all share one even after port 80 has become free. */
function hostPorts({ spec, current, others }: ResolvedSpec): number[] {
  if (spec.port) return [Number(spec.port)];
  const sessions = [...(current ? [current] : []), ...others];
  const used = sessions.flatMap((each) =>
    isOfScheme(spec, each.spec) && !each.spec.port ? each.routes : [],
  );
  return [...used.map(({ listen }) => listen), ...SHARED_PORTS[schemeOf(spec)]];
}

function attachments(resolved: ResolvedSpec): Attachment[] {
  const { spec, destination, snapshot } = resolved;
  const aliases = spec.inside ? [hostNameOf(resolved)] : [];
  if (destination.type === 'address') return [{ network: destination.network ?? '', aliases }];
  if (!spec.inside || destination.type !== 'containers') return [];
  const joined = networksNamed(snapshot, Object.keys(destination.replicas[0].networks));
  const usable = joined.filter((each) => hasDns(each) && each.joinable && !each.isolating);
  if (usable.length > 0) return usable.map(({ name }) => ({ network: name, aliases }));
  throw new PortsideError(
    `${shortName(destination.reference)} is on no network where containers have names, so --inside cannot work`,
  );
}

const ONE_PORT =
  'serve takes one TCP port of one target, as in 3000. The port of the URL is --port, or `port` in a file.';

function readMapping(mapping: string): string {
  if (mapping.toLowerCase() === 'auto') return mapping;
  const [, port] = /^:?(\d+)(?:\/tcp)?$/i.exec(mapping) ?? [];
  if (port) return `:${port}`;
  throw new InvalidError(`${quote(mapping)} is not a port`, ONE_PORT);
}

function rules(spec: Spec): SpecRule[] {
  const ports = requestedPorts(spec) ?? [];
  return [['ports', ports.length > 1, ONE_PORT]];
}

function notes(resolved: ResolvedSpec, { routes: [route] }: Session): Note[] {
  const { spec, current } = resolved;
  if (!route || hasStarted(current)) return [];
  const name = shortName(spec.target ?? '');
  const others = spec.ports ? [] : webPorts(resolved).slice(1);
  const unlikely = whyNotHttp(route.to);
  return [
    others.length > 0 &&
      `Took port ${route.to} of ${name}, which also has ${formatList(others.map(String))}.`,
    unlikely && `A URL needs plain HTTP behind it, and ${unlikely}.`,
  ];
}

function info({ spec, hostName, routes: [route], authority }: Session): Partial<SessionInfo> {
  return hostName && route
    ? { url: urlOf(spec, hostName, route.listen), ...(authority && { authority }) }
    : {};
}

export const serve: Kind = {
  name: 'serve',
  listens: 'host',
  sendsTo: 'target',
  usage: {
    summary: "give a project's web services URLs under .localhost",
    examples: ['serve', 'serve web --as shop --https', 'serve login 8080 --inside'],
    menu: 'give it a URL under .localhost',
    presets: { 'With HTTP': '', 'With HTTPS': '--https' },
    hasOwnCommand: true,
  },
  inLabels: true,
  defaultName: (target) => [target, 'serve'],
  options: OPTIONS,
  relay: 'router',
  followsCallers: true,
  // A name leads to one port, which the session keeps.
  implies: ({ ports }) => (ports === 'auto' ? { ports: undefined } : {}),
  readMapping,
  info,
  rules,
  exclusive: (spec) => (spec.as ? [`the name ${spec.as}${DOMAIN} with ${schemeOf(spec)}`] : []),
  retarget: () => {
    throw new PortsideError(
      'that session is a URL of its target. Stop it, and serve the other with --as.',
    );
  },
  findPorts: (resolved) => [{ protocol: 'tcp', listen: 'any', to: chooseWebPort(resolved) }],
  sharedPort: { candidates: hostPorts, isSharedWith: isOfScheme },
  attachments,
  record: (resolved) => {
    const { spec, current, snapshot } = resolved;
    const kept = snapshot.isUnattended ? current?.authority : undefined;
    return {
      hostName: hostNameOf(resolved),
      authority: spec.https && (kept ?? snapshot.authority),
    };
  },
  conflictWith: (session, other) =>
    session.hostName === other.hostName && session.routes[0]?.listen === other.routes[0]?.listen
      ? `the name ${session.hostName ?? ''}`
      : undefined,
  conflictRemedy: 'choose another name with --as',
  notes,
  needsKeeping: () => true,
};

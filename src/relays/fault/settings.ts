// What a fault's programs are told. fault_settings.lua reads it.
import { bitsPerSecondOf, msOf, percentOf } from '../../kinds/fault/values';
import { FAULT_HEADER, hitsRequests } from '../../model/fault';
import { PRIVATE_PORTS, SPLITTER_PORTS } from '../../model/ports';
import { fullName, type Session } from '../../model/session';
import { fingerprint, type Spec } from '../../model/spec';
import { digest, unique } from '../../util/collections';
import { patternOf } from '../filter/pattern';
import { answerOf } from './answer';
import { markOf, STRAY } from './marks';

type Settings = Record<string, string | number | false | undefined>;

/** Users' text travels as hex, so none of it means anything on the way. */
function hex(text: string): string {
  return Buffer.from(text).toString('hex');
}

/** A time of 0 is left out, since it changes nothing. */
function seconds(time: string | undefined): number | undefined {
  return msOf(time) / 1000 || undefined;
}

export function needsShaper(spec: Spec): boolean {
  return !hitsRequests(spec) && (msOf(spec.delay) > 0 || spec.bandwidth !== undefined);
}

function answerSettings(status: string, body: string = ''): Settings {
  const { reason, grpcStatus, contentType } = answerOf(status, body);
  return {
    status,
    reason: hex(reason),
    grpc_status: grpcStatus,
    type: contentType && hex(contentType),
    body: hex(body),
  };
}

function requestSettings(session: Session): Settings {
  const { id, spec, routes, origin } = session;
  return {
    effect: 'requests',
    id,
    header: FAULT_HEADER,
    name: fullName(session).replace(/[^\w./@-]/g, '-'),
    // A repair goes on with the count of hits, and a fault with other values begins anew.
    key: digest([fingerprint(session), origin.startId, session.endsAt]),
    // The newest fault answers, so that one block of a test can overrule the block around it.
    rank: -(routes[0]?.rank ?? 0),
    pattern: patternOf(spec),
    share: spec.percent && percentOf(spec.percent) / 100,
    first: spec.first,
    ...(spec.status && answerSettings(spec.status, spec.body)),
    last_diverted_port: PRIVATE_PORTS.last,
  };
}

function packetSettings({ id, spec }: Session): Settings {
  return {
    effect: (spec.down && 'down') ?? (spec.offline && 'offline') ?? 'link',
    mark: markOf(id),
    rate: spec.bandwidth && bitsPerSecondOf(spec.bandwidth) / 8,
    last_diverted_port: SPLITTER_PORTS.last,
  };
}

export function settingsOf(session: Session): string {
  const { id, spec, routes, callers, endsAt, origin } = session;
  const settings: Settings = {
    table: `portside_${id}`,
    ports: unique(
      routes.flatMap(({ protocol, listen }) => (protocol === 'tcp' ? listen : [])),
    ).join(),
    from: callers?.endpoints.map(({ addresses }) => addresses.join('+')).join(),
    delay: seconds(spec.delay),
    jitter: seconds(spec.jitter),
    ends_at: endsAt,
    has_leash: origin.attached && 1,
    stray_mark: STRAY,
    first_diverted_port: PRIVATE_PORTS.first,
    ...(hitsRequests(spec) ? requestSettings(session) : packetSettings(session)),
  };
  return Object.entries(settings)
    .flatMap(([name, value]) => (value === undefined || value === false ? [] : `${name}=${value}`))
    .join(' ');
}

import { familyOf } from '../../model/addresses';
import { hostOf, type Route, type SessionRecord } from '../../model/session';
import { groupBy } from '../../util/collections';
import { formatCount } from '../../util/text';
import { bindingsOf, familyToward, lookupOf } from '../ends';
import dns from '../names/dns.lua?raw';
import resolver from '../names/resolver.lua?raw';
import { recordsTraffic, SHARED, type RelayJob, type Verb } from '../relay';
import { CONNECT_ENVIRONMENT, INSTALL_CONNECT } from '../socat/connect';
import datagrams from './datagrams.lua?raw';
import flowTable from './flow_table.lua?raw';
import script from './handover.sh?raw';
import hold from './hold.lua?raw';
import listeners from './listeners.lua?raw';
import routes from './routes.lua?raw';
import system from './system.lua?raw';
import take from './take.lua?raw';

// The code that the haproxy and flow relays share. The near end only binds the listening sockets
// and passes them to the far end, so that one process carries the traffic between the two
// namespaces.

export const HANDOVER_SCRIPT = `${INSTALL_CONNECT}\n${script}`;

export const HANDOVER_ENVIRONMENT = {
  ...CONNECT_ENVIRONMENT,
  LUA_system: system,
  LUA_dns: dns,
  LUA_resolver: resolver,
  LUA_routes: routes,
  LUA_take: take,
  LUA_hold: hold,
  LUA_listeners: listeners,
  LUA_datagrams: datagrams,
  LUA_flow_table: flowTable,
};

export const LISTEN_VERB: Verb = {
  values: 3,
  describe: ([protocol = '', , sockets = '']) =>
    `listens on ${formatCount(sockets.split(' ').length, `${protocol} socket`)}, and hands them over`,
};

export function keyOf({ address, listen }: Route): string {
  return `${address}:${listen}`;
}

/** How a route reaches its destination, as routes.lua reads it. */
export function wayOf(session: SessionRecord, route: Route): string {
  const host = hostOf(route.via);
  if (host) return `host,${familyToward(session, route) ?? ''},${host}`;
  const { families, scope } = lookupOf(session, route);
  return `listener,${families},${scope}`;
}

function viaOf({ resolved, session }: RelayJob, route: Route): string {
  return resolved.kind.sendsTo === 'log' ? 'log' : wayOf(session, route);
}

/** The routes that reach the destination in the same way, in the order of their lines in routes.lua. */
export function groupByDestination(job: RelayJob): [Route, ...Route[]][] {
  return [...groupBy(job.routes, (route) => viaOf(job, route)).values()];
}

/** The sockets of these routes, as listeners.lua reads them. */
export function socketList(job: RelayJob): string {
  const sockets = job.routes.flatMap((route) =>
    bindingsOf(job, route).map(({ address, isDual }) => {
      const families = isDual ? 46 : familyOf(address);
      return `${keyOf(route)}=${address},${route.inner},${families}`;
    }),
  );
  return sockets.join(' ');
}

function listenDirective(job: RelayJob, folder: string): string[] {
  return ['hold', job.routes[0]?.protocol ?? '', folder, socketList(job)];
}

function farEndValues(job: RelayJob, folder: string): string[] {
  const lines = groupByDestination(job).map((same) =>
    [viaOf(job, same[0]), ...same.map((route) => `${keyOf(route)}=${route.to}`)].join(' '),
  );
  return [folder, lines.join('\n'), recordsTraffic(job) ? 'tap' : ''];
}

/**
 * The directives for one end. `carry` makes the relay's own directive, from the values FOLDER,
 * ROUTES and TAP.
 */
export function handOver(job: RelayJob, carry: (values: string[]) => string[]): string[][] {
  if (job.end === 'far') return [carry(farEndValues(job, SHARED))];
  return [...groupBy(job.routes, ({ far }) => Boolean(far))].flatMap(([hasFar, same]) => {
    const part = { ...job, routes: same };
    if (hasFar) return [listenDirective(part, SHARED)];
    return [listenDirective(part, '/tmp'), carry(farEndValues(part, '/tmp'))];
  });
}

/** Where a directive's ROUTES lead, in words. */
export function describeDestinations(listed: string): string {
  const ways = listed.split('\n').map((line) => {
    const [via = '', ...ports] = line.split(' ');
    const [type, , host] = via.split(',');
    const places: Record<string, string | undefined> = {
      host,
      log: 'the log',
      listener: 'the address that listens',
    };
    return `${formatCount(ports.length, 'port')} to ${places[type ?? ''] ?? ''}`;
  });
  return ways.join(', ');
}

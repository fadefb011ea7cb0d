// The code that the haproxy and flow relays share. The near end only binds the listening sockets
// and passes them to the far end, so that one process carries the traffic between the two
// namespaces.
import type { Route } from '../../model/session';
import { groupBy } from '../../util/collections';
import { formatCount } from '../../util/text';
import { bundleLua, type LuaBundle, type LuaModules } from '../lua';
import { keyOf, socketList, wayOf } from '../lua/arguments';
import { recordsTraffic, SHARED, type RelayJob, type Verb } from '../relay';
import hold from './hold.lua?raw';
import take from './take.lua?raw';

/** The directive `hold PROTOCOL FOLDER SOCKETS`. */
const HOLD_SCRIPT = 'do_hold() { run_lua "$1-sockets" hold "$1" "$2" "$3"; }';

/** Bundles a relay's own Lua modules with those that hand sockets over. */
export function bundleWithHandover(own: LuaModules): LuaBundle {
  const { script, environment } = bundleLua({ hold, take, ...own });
  return { script: `${script}\n${HOLD_SCRIPT}`, environment };
}

export const LISTEN_VERB: Verb = {
  values: 3,
  describe: ([protocol = '', , sockets = '']) =>
    `listens on ${formatCount(sockets.split(' ').length, `${protocol} socket`)}, and hands them over`,
};

function viaOf({ resolved, session }: RelayJob, route: Route): string {
  return resolved.kind.sendsTo === 'log' ? 'log' : wayOf(session, route);
}

/** The routes that reach the destination in the same way, in the order of their lines in routes.lua. */
export function groupByDestination(job: RelayJob): [Route, ...Route[]][] {
  return [...groupBy(job.routes, (route) => viaOf(job, route)).values()];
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

/** Describes for people where a directive's ROUTES lead, such as "2 ports to db". */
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

// What runs in the sidecars of `serve`. The router listens for all such sessions, and each has a far end of its own.
import type { Path, Route } from '../../model/session';
import { digest } from '../../util/collections';
import { SHARED, type PathFinder, type Relay, type RelayJob } from '../relay';
import { socat } from '../socat';
import { farRelay } from '../socat/commands';
import { INSIDE_SOCKET, routerContainer } from './container';
import names from './names.sh?raw';
import script from './sidecar.sh?raw';

function choosePath({ resolved: { destination } }: PathFinder): Path {
  const ends = { near: 'shared', asCaller: true } as const;
  return destination.type === 'address'
    ? { ...ends, far: 'network', via: { type: 'address', host: destination.host } }
    : { ...ends, far: 'container', via: { type: 'listener', ownAddress: true } };
}

/** The header of each connection tells the router which name the connection may ask for. */
function entryConfig({ session, hasIpv6 }: RelayJob, { listen }: Route): string {
  return [
    'global',
    'nbthread 1',
    'fd-hard-limit 65536',
    'httpclient.ssl.verify none',
    'listen entry',
    'mode tcp',
    hasIpv6 ? `bind :::${listen} v4v6` : `bind :${listen}`,
    'timeout connect 15s',
    'timeout client 24d',
    'timeout server 24d',
    `unique-id-format ${session.hostName ?? ''}`,
    `server router ${INSIDE_SOCKET} send-proxy-v2 proxy-v2-options unique-id`,
  ].join('\n');
}

function directives(job: RelayJob): string[][] {
  const { hostName = '' } = job.session;
  // The name itself may be too long for a socket's path.
  const socket = `${SHARED}/${digest(hostName)}.sock`;
  return job.routes.flatMap((route) =>
    job.end === 'near'
      ? [['entry', entryConfig(job, route)]]
      : [
          farRelay(job, route, socket),
          ...(route.far === 'network' ? [['guard']] : []),
          ['name', SHARED, hostName, socket],
        ],
  );
}

export const router: Relay = {
  name: 'router',
  mechanism: 'streams',
  needs: { socat: 'socat', haproxy: 'haproxy' },
  script: [socat.script, names, script].join('\n'),
  environment: socat.environment,
  verbs: {
    ...socat.verbs,
    name: { values: 3, describe: ([, name = '']) => `takes the router's requests for ${name}` },
    entry: { values: 1, describe: () => "haproxy: passes containers' connections to the router" },
  },
  shared: routerContainer,
  choosePath,
  directives,
};

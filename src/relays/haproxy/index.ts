import type { Kind } from '../../kinds/kind';
import { normalAddress } from '../../model/addresses';
import type { Traffic } from '../../model/api';
import type { PortRequest } from '../../model/ports';
import { outgoingProtocol, type Spec } from '../../model/spec';
import { digest } from '../../util/collections';
import { bundleWithHandover, describeDestinations, handOver, LISTEN_VERB } from '../handover';
import { drainingPath } from '../handover/draining';
import { secretPath, type Relay, type RelayJob } from '../relay';
import { STREAM_FLAGS, TCP_OPTIONS } from '../socat/connect';
import { configFor } from './config';
import program from './haproxy.lua?raw';
import script from './haproxy.sh?raw';
import late from './late.lua?raw';
import silentClients from './silent-clients.lua?raw';

/** HAProxy is preferred for more ports than this, since socat takes about 1 MiB for each port and sidecar. */
const MAX_PORTS_FOR_SOCAT = 32;

/** How long a client waits for a destination that is restarting. */
const GRACE_SECONDS = 10;

const STATS_SCRIPT = `for socket in /tmp/stats-*.sock; do echo 'show stat -1 3 -1' | socat -t 2 - "UNIX:$socket"; done 2>/dev/null
echo "late,$(cat /tmp/failed 2>/dev/null | wc -c)"`;

/** Adds up HAProxy's statistics. Columns are read by position, which is the same in every version. */
function readTraffic(lines: string[]): Traffic {
  const rows = lines.map((line) => line.split(','));
  const sum = (kind: string, column: number): number =>
    rows.reduce((total, row) => total + (row.includes(kind) ? Number(row[column]) : 0), 0);
  return {
    connections: sum('FRONTEND', 7),
    openConnections: sum('FRONTEND', 4),
    bytesFromClients: sum('FRONTEND', 8),
    bytesToClients: sum('FRONTEND', 9),
    failedConnects: sum('BACKEND', 13) + sum('late', 1),
  };
}

function refuses(spec: Spec, _: Kind, port?: PortRequest): string | undefined {
  if (spec.socat_opts) return 'socat options are given';
  if (port && outgoingProtocol(spec, port).protocol !== 'tcp') {
    return 'it cannot cross from TCP to UDP';
  }
  if (spec.to_tls && spec.capture) return 'it would capture the encrypted bytes';
  const checksAddress = normalAddress(spec.to_name ?? spec.to ?? '') && !spec.to_insecure;
  return spec.to_tls && checksAddress
    ? 'it checks a certificate by name only, so give to_name'
    : undefined;
}

function pemFiles({ session }: RelayJob): string[][] {
  const { tls, to_cert } = session.spec;
  const pem = (side: 'tls' | 'to'): string[] => [
    'pem',
    side,
    secretPath(session, `${side}_cert`),
    secretPath(session, `${side}_key`),
  ];
  return [...(tls ? [pem('tls')] : []), ...(to_cert ? [pem('to')] : [])];
}

const lua = bundleWithHandover({ haproxy: program, late, silent_clients: silentClients });

/** One process for all of a session's TCP, which accepts on sockets of another namespace. */
export const haproxy: Relay = {
  name: 'haproxy',
  protocol: 'tcp',
  isPreferred: (protocol, portCount) => protocol === 'tcp' && portCount > MAX_PORTS_FOR_SOCAT,
  mechanism: 'draining',
  canFinishConnections: true,
  needs: { haproxy: 'haproxy', luajit: 'luajit' },
  script: `${lua.script}\n${script}`,
  environment: {
    ...lua.environment,
    STREAM_FLAGS,
    TCP_OPTIONS: TCP_OPTIONS.join(),
  },
  verbs: {
    hold: LISTEN_VERB,
    pem: { values: 3, describe: () => '' },
    way: { values: 1, describe: () => '' },
    haproxy: {
      values: 6,
      describe: ([, routes = '']) => `haproxy: ${describeDestinations(routes)}`,
    },
  },
  traffic: { script: STATS_SCRIPT, read: readTraffic },
  refuses,
  choosePath: (finder) => drainingPath(finder, finder.hasManyHostPorts),
  directives(job) {
    const carried = job.routes.filter(({ far }) => job.end === 'far' || !far);
    const { head, ways } = configFor({ ...job, routes: carried });
    const name = digest(job.routes.map(({ address, listen, to }) => [address, listen, to]));
    // A neighbour that is down refuses at once, as it would for the service's container.
    const graceSeconds = job.resolved.kind.discovery ? 0 : GRACE_SECONDS;
    return [
      ...(carried.length > 0 ? pemFiles(job) : []),
      ...ways.map((way) => ['way', way]),
      ...handOver(job, (values) => ['haproxy', ...values, head, name, String(graceSeconds)]),
    ];
  },
};

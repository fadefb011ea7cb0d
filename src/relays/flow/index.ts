import { outgoingProtocol } from '../../model/spec';
import { bundleWithHandover, describeDestinations, handOver, LISTEN_VERB } from '../handover';
import { drainingPath } from '../handover/draining';
import type { Relay } from '../relay';
import program from './flow.lua?raw';

const lua = bundleWithHandover({ flow: program });

/** One process for all of a session's UDP, with a socket for each client. */
export const flow: Relay = {
  name: 'flow',
  protocol: 'udp',
  isPreferred: (protocol) => protocol === 'udp',
  mechanism: 'handover',
  needs: { luajit: 'luajit' },
  script: `${lua.script}\ndo_flow() { run_lua flow flow "$1" "$2" "$3"; }`,
  environment: lua.environment,
  verbs: {
    hold: LISTEN_VERB,
    flow: {
      values: 3,
      describe: ([, routes = '']) => `UDP flows: ${describeDestinations(routes)}`,
    },
  },
  refuses(spec, _, port) {
    if (spec.socat_opts) return 'socat options are given';
    return port && outgoingProtocol(spec, port).protocol !== 'udp'
      ? 'it cannot cross from UDP to TCP'
      : undefined;
  },
  choosePath(finder) {
    // Beside HAProxy the session shares one near end, which must outlast a `retarget`.
    if (finder.tcpRelay?.mechanism === 'draining') return drainingPath(finder, false);
    const path = finder.find({});
    // With a near end on the host, many ports need no publishing, and can still be called by name.
    return finder.hasManyHostPorts && path.near === 'network' ? finder.withFarEnd(path) : path;
  },
  directives: (job) => handOver(job, (values) => ['flow', ...values]),
};

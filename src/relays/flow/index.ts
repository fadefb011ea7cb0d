import { outgoing } from '../../model/spec';
import { describeWays, handOver, HANDOVER_ENVIRONMENT, HANDOVER_SCRIPT, HOLD } from '../handover';
import type { Relay } from '../relay';
import program from './flow.lua?raw';

/** One process for all of a session's UDP, with a socket for each client. */
export const flow: Relay = {
  name: 'flow',
  protocol: 'udp',
  isPreferred: (protocol) => protocol === 'udp',
  handsOver: true,
  needs: { luajit: 'luajit' },
  script: `${HANDOVER_SCRIPT}\ndo_flow() { run_lua flow flow "$1" "$2" "$3"; }`,
  environment: { ...HANDOVER_ENVIRONMENT, LUA_flow: program },
  verbs: {
    hold: HOLD,
    flow: { values: 3, describe: ([, routes = '']) => `UDP flows: ${describeWays(routes)}` },
  },
  refuses(spec, _, port) {
    if (spec.socat_opts) return 'socat options are given';
    return port && outgoing(spec, port).protocol !== 'udp'
      ? 'it cannot cross from UDP to TCP'
      : undefined;
  },
  directives: (leg) => handOver(leg, (_, values) => ['flow', ...values]),
};

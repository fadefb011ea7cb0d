// What runs in a fault's sidecar. It relays nothing: it holds nft rules, and rules in the splitter.
import { hitsRequests } from '../../model/fault';
import { sumPairs } from '../../util/text';
import client from '../filter/splitter_client.lua?raw';
import { bundleLua, TCP_MODULES } from '../lua';
import type { Hits, Relay } from '../relay';
import callerWatch from './caller_watch.lua?raw';
import countScript from './counts.sh?raw';
import program from './fault.lua?raw';
import script from './fault.sh?raw';
import faultSettings from './fault_settings.lua?raw';
import faultTables from './fault_tables.lua?raw';
import leashScript from './leash.sh?raw';
import openConnections from './open_connections.lua?raw';
import packetFault from './packet_fault.lua?raw';
import rawSender from './raw_sender.lua?raw';
import requestFault from './request_fault.lua?raw';
import schedule from './schedule.lua?raw';
import { needsShaper, settingsOf } from './settings';
import shaper from './shaper.lua?raw';
import { tableOf } from './tables';
import timer from './timer.lua?raw';
import tun from './tun.lua?raw';

const lua = bundleLua({
  ...TCP_MODULES,
  splitter_client: client,
  fault: program,
  fault_settings: faultSettings,
  fault_tables: faultTables,
  caller_watch: callerWatch,
  open_connections: openConnections,
  packet_fault: packetFault,
  request_fault: requestFault,
  shaper,
  schedule,
  raw_sender: rawSender,
  timer,
  tun,
});

/** Adds up the counts of all replicas. */
function readCounts(lines: string[]): Hits {
  const [hits, dropped] = sumPairs(lines);
  return { hits, dropped };
}

export const fault: Relay = {
  name: 'fault',
  mechanism: 'in place',
  needs: { luajit: 'luajit', nft: 'nftables' },
  script: `${lua.script}\n${script}`,
  environment: lua.environment,
  verbs: { fault: { values: 3, describe: () => 'holds the fault' } },
  hits: {
    script: countScript,
    read: readCounts,
    unit: (spec) => (hitsRequests(spec) ? 'request' : 'packet'),
  },
  leashScript,
  choosePath: () => ({ near: 'inside', far: null, via: { type: 'listener' } }),
  privileges: (spec) => ({
    capabilities: ['NET_ADMIN', 'NET_RAW'],
    devices: needsShaper(spec) ? ['/dev/net/tun'] : [],
  }),
  directives: ({ session }) => [
    ['fault', settingsOf(session), tableOf(session, 4), tableOf(session, 6)],
  ],
};

// A session with a filter diverts nothing itself. Its sidecar joins the splitter of the target's network
// namespace, which sends it the requests that match.
import { SPLITTER_RULES } from '../../kinds/divert';
import type { RequestCounts } from '../../model/api';
import { CALLER_GROUP, HOP_GROUP } from '../../model/definition';
import { sumPairs } from '../../util/text';
import { FAULT_ACTIONS, FAULT_MODULES } from '../fault/in-splitter';
import readToTheEnd from '../haproxy/read-to-the-end.cfg?raw';
import { bundleLua } from '../lua';
import type { SidecarProgram } from '../relay';
import containerAction from './action_container.lua?raw';
import relayAction from './action_relay.lua?raw';
import ask from './ask.lua?raw';
import dial from './dial.lua?raw';
import program from './filter.lua?raw';
import script from './filter.sh?raw';
import config from './haproxy.cfg?raw';
import http1 from './http1.lua?raw';
import inquiries from './inquiries.lua?raw';
import matchPattern from './match_pattern.lua?raw';
import matcher from './matcher.lua?raw';
import { patternOf } from './pattern';
import rules from './rules.lua?raw';
import splitCallers from './split_callers.lua?raw';
import splitConnection from './split_connection.lua?raw';
import splitPort from './split_port.lua?raw';
import splitterProgram from './splitter.lua?raw';
import splitterScript from './splitter.sh?raw';
import client from './splitter_client.lua?raw';
import streamSocket from './stream_socket.lua?raw';

const filterLua = bundleLua({ splitter_client: client, filter: program });

/** The part of a session's sidecar that joins the splitter. */
export const filter: SidecarProgram = {
  needs: { haproxy: 'haproxy', luajit: 'luajit' },
  script: `${filterLua.script}\n${script}`,
  environment: filterLua.environment,
  verbs: { filter: { values: 2, describe: () => 'the splitter sends it the matching requests' } },
  directives({ session, routes }) {
    const ports = routes.map(({ listen, inner }) => `${listen}=${inner}`);
    const description = [routes[0]?.rank ?? 0, patternOf(session.spec), ...ports];
    return [['filter', session.id, description.join(' ')]];
  },
};

/** The actions that a rule can name, in the order in which they see a request. rules.lua describes them. */
const ACTIONS = {
  ...FAULT_ACTIONS,
  relay: relayAction,
};

const splitterLua = bundleLua({
  ...Object.fromEntries(Object.entries(ACTIONS).map(([name, text]) => [`action_${name}`, text])),
  ...FAULT_MODULES,
  action_container: containerAction,
  ask,
  inquiries,
  match_pattern: matchPattern,
  matcher,
  rules,
  stream_socket: streamSocket,
  dial,
  http1,
  split_connection: splitConnection,
  split_callers: splitCallers,
  split_port: splitPort,
  splitter_client: client,
  splitter: splitterProgram,
});

export const SPLITTER_SCRIPT = `${splitterLua.script}\n${splitterScript}`;

export const SPLITTER_ENVIRONMENT = {
  ...splitterLua.environment,
  ACTIONS: Object.keys(ACTIONS).join(' '),
  HAPROXY_CONFIG: `global\n${readToTheEnd}\n${config}`,
  RULES: SPLITTER_RULES,
  CALLERS: String(CALLER_GROUP),
  CALLERS_AND_HOPS: [CALLER_GROUP, HOP_GROUP].join(', '),
};

/** A script that prints a session's request counts in its sidecar. `readCounts` adds up those of all replicas. */
export function countScript(id: string): string {
  // The id is cleaned because it comes from a label, which anyone who can use the engine can write.
  return `LUA_PATH='/tmp/?.lua' luajit /tmp/filter.lua count ${id.replace(/[^\da-f]/g, '')}`;
}

export function readCounts(lines: string[]): RequestCounts {
  const [toDestination, toContainer] = sumPairs(lines);
  return { toDestination, toContainer };
}

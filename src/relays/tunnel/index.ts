// The sidecar's end of a tunnel. src/tunnel has this machine's end.
import { familyOf } from '../../model/addresses';
import type { Protocol } from '../../model/ports';
import type { Route, SessionRecord } from '../../model/session';
import { bundleLua } from '../lua';
import { keyOf, socketList, wayOf } from '../lua/arguments';
import type { Relay } from '../relay';
import attach from './attach.sh?raw';
import callers from './callers.lua?raw';
import stream from './stream.lua?raw';
import tcpChannel from './tcp_channel.lua?raw';
import program from './tunnel.lua?raw';
import script from './tunnel.sh?raw';
import udpChannel from './udp_channel.lua?raw';

const lua = bundleLua({
  stream,
  tcp_channel: tcpChannel,
  udp_channel: udpChannel,
  callers,
  tunnel: program,
});

/** Carries routes over the engine's API, to or from Portside's own process. Users choose it as a route. */
export const tunnel: Relay = {
  name: 'tunnel',
  mechanism: 'streams',
  canFinishConnections: true,
  resetsWhenKilled: true,
  needs: { luajit: 'luajit' },
  linkScript: `[ -e "/proc/$(cat /tmp/tunnel.pid 2>/dev/null || echo 0)" ] && [ ! -e /tmp/tunnel-starting ] && echo running || echo absent
echo $(($(date +%s) - $(cat /tmp/tunnel-heard)))`,
  script: `${lua.script}\n${script}`,
  environment: { ...lua.environment, PORTSIDE_ATTACH: attach },
  verbs: { tunnel: { values: 2, describe: () => "the tunnel to Portside's own process" } },
  choosePath: ({ resolved }) => ({
    near: resolved.kind.listens === 'target' ? 'inside' : 'network',
    far: null,
    via: { type: 'listener' },
  }),
  directives(job) {
    const listening = job.end === 'near' ? job.routes : [];
    const sockets = (protocol: Protocol): string =>
      socketList({ ...job, routes: listening.filter((route) => route.protocol === protocol) });
    return [['tunnel', sockets('tcp'), sockets('udp')]];
  },
};

/** Makes the standard streams of an exec in a session's sidecar a tunnel. */
export const ATTACH_SCRIPT = 'until [ -e /tmp/ready ]; do sleep 0.01; done; . /tmp/attach.sh';

/** The script of a container that runs only a tunnel, on its own standard streams. */
export const LONE_TUNNEL_SCRIPT = `${tunnel.script}\ninstall_tunnel; . /tmp/attach.sh`;

/** A tunnel destination for whatever listens on this port in the sidecar's namespace. */
export function toListener(port: number): string {
  return `listener,46,any to=${port}`;
}

/** A tunnel destination for a port at this address. */
export function toAddress(address: string, port: number): string {
  return `host,${familyOf(address)},${address} to=${port}`;
}

/** The destination of a route that listens on this machine. */
export function destinationOf(session: SessionRecord, route: Route): string {
  return `${wayOf(session, route)} to=${route.to}`;
}

/** The name by which the sidecar tells Portside that a caller has come to this route. */
export function callNameOf(route: Route): string {
  return `${route.protocol} ${keyOf(route)}`;
}

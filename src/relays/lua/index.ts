// The Lua modules that several relays share, and the way in which any Lua module reaches a sidecar.
import dns from '../names/dns.lua?raw';
import resolver from '../names/resolver.lua?raw';
import { CONNECT_ENVIRONMENT, INSTALL_CONNECT } from '../socat/connect';
import datagrams from './datagrams.lua?raw';
import flowTable from './flow_table.lua?raw';
import listeners from './listeners.lua?raw';
import loader from './loader.sh?raw';
import nftTable from './nft_table.lua?raw';
import routes from './routes.lua?raw';
import strayAck from './stray_ack.lua?raw';
import system from './system.lua?raw';
import tcpSilence from './tcp_silence.lua?raw';
import tcpTable from './tcp_table.lua?raw';

/** The text of each module, by the name that `require` takes. */
export type LuaModules = Record<string, string>;

const SHARED_MODULES: LuaModules = {
  system,
  dns,
  resolver,
  routes,
  listeners,
  datagrams,
  flow_table: flowTable,
  nft_table: nftTable,
};

/** The modules for a program that resets other programs' connections. */
export const TCP_MODULES: LuaModules = {
  stray_ack: strayAck,
  tcp_silence: tcpSilence,
  tcp_table: tcpTable,
};

export interface LuaBundle {
  /** Defines the shell functions `install_lua` and `run_lua`. */
  script: string;
  environment: Record<string, string>;
}

/** What a sidecar needs to load these modules and the shared ones. One sidecar can have several bundles. */
export function bundleLua(own: LuaModules): LuaBundle {
  const modules = { ...SHARED_MODULES, ...own };
  const names = `lua_modules="$lua_modules ${Object.keys(modules).join(' ')}"`;
  const variables = Object.entries(modules).map(([name, text]) => [`LUA_${name}`, text] as const);
  return {
    script: [INSTALL_CONNECT, names, loader].join('\n'),
    environment: { ...CONNECT_ENVIRONMENT, ...Object.fromEntries(variables) },
  };
}

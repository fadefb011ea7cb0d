-- reset_peers FIRST_RELAY_PORT CONNECTION...: resets connections of this network namespace whose other end
-- has lost its network, and so can never close them. Each is written ADDRESS,PORT,REMOTE_ADDRESS,REMOTE_PORT,SINCE
-- as that other end knew it. Where a caller was diverted to a relay, the two ends disagree about one port.
-- SINCE is empty, or the time in ms at which the container started that has the remote address now.
--
-- Each socket gets a stray ACK, and an nft rule turns its answer into a reset.
local ffi = require 'ffi'
local nft_table = require 'nft_table'
local stray_ack = require 'stray_ack'
local system = require 'system'
local tcp_silence = require 'tcp_silence'
local tcp_table = require 'tcp_table'

local CLOCK_TICK_MS = 10

--- A caller may have used the port again, for a connection to the container that has the address now.
local function has_heard_since(connection, time)
  local _, since_data, since_ack = tcp_silence(connection)
  return since_data and system.date() - math.min(since_data, since_ack) > time + CLOCK_TICK_MS
end

local function find_connections(first_relay_port, ...)
  local wanted, found = {}, {}
  local function key(address, port, remote, remote_port) return table.concat({ address, port, remote, remote_port }) end
  for _, argument in ipairs { ... } do
    local address, port, remote, remote_port, since = argument:match '^(.+),(%d+),(.+),(%d+),(%d*)$'
    local ends = { remote = remote, since = tonumber(since) }
    local own_ip, remote_ip = system.parse_ip(address), system.parse_ip(remote)
    wanted[key(own_ip, port, remote_ip, remote_port)] = ends
    wanted[key(own_ip, 'relay', remote_ip, remote_port)] = ends
    if tonumber(remote_port) >= first_relay_port then wanted[key(own_ip, port, remote_ip, 'relay')] = ends end
  end
  local connections, listens = tcp_table()
  -- A splitter keeps its connections after it has stopped listening, so a port that no caller gets is a server's too.
  local last_caller_port = tonumber(system.read('/proc/sys/net/ipv4/ip_local_port_range'):match '(%d+)%s*$')
  for _, each in ipairs(connections) do
    local own_ip, port, remote_ip, remote_port = each.ip, each.port, each.remote_ip, each.remote_port
    local is_server = listens[port] or port > last_caller_port
    -- A caller's port tells its connection from all others, and a server's does not.
    local ends = wanted[key(own_ip, port, remote_ip, remote_port)]
      or not is_server and wanted[key(own_ip, port, remote_ip, 'relay')]
      or is_server and port >= first_relay_port and wanted[key(own_ip, 'relay', remote_ip, remote_port)]
    if ends and not (ends.since and has_heard_since(each, ends.since)) then
      each.remote = ends.remote
      found[#found + 1] = each
    end
  end
  return found
end

--- The stray ACKs go untracked, since the kernel would translate one that is for a relay's port.
local function table_for(name, connections)
  local untracked, resets = {}, {}
  for index, each in ipairs(connections) do
    local remote = (each.remote:find ':' and 'ip6 %s ' or 'ip %s ') .. each.remote .. ' tcp sport %d tcp dport %d'
    untracked[index] = remote:format('saddr', each.remote_port, each.port) .. ' notrack;'
    resets[index] = remote:format('daddr', each.port, each.remote_port) .. ' reject with tcp reset;'
  end
  local chain = 'chain %s { type filter hook output priority %d; %s };'
  return ('table inet %s { flags owner; %s %s }\n'):format(name,
    chain:format('stray', -300, table.concat(untracked, ' ')), chain:format('answer', 0, table.concat(resets, ' ')))
end

local connections = find_connections(tonumber(arg[1]), select(2, ...))
if #connections > 0 then
  local name = 'portside_reset_' .. system.instance
  local nft = nft_table.hold(name, table_for(name, connections))
  for _, connection in ipairs(connections) do
    system.check(stray_ack(connection), 'reach the connection to ' .. connection.remote)
  end
  -- A socket that its owner was using just then answers a moment later.
  ffi.C.usleep(50000)
  nft:close()
end
print 'done'

-- One port of the container, while it has rules: its callers, an HAProxy for those that speak HTTP/2, and
-- the nft table that diverts the port.
local bind_all = require 'listeners'
local ffi = require 'ffi'
local listen_for_inquiries = require 'inquiries'
local nft_table = require 'nft_table'
local rules = require 'rules'
local split_callers = require 'split_callers'
local system = require 'system'
local C = ffi.C

local NOHANG, SOFT_STOP = 1, 10
-- How long a connection that was diverted may take to arrive, and then to be told that it is to close.
local ARRIVAL_SECONDS, CLOSING_SECONDS = 0.2, 3

local Port = {}
Port.__index = Port

local made = 0

local function new_name()
  made = made + 1
  return ('%s_%d'):format(system.instance, made)
end

local function fill(template, values) return (template:gsub('%%(%l+)%%', values)) end

--- Nil if HAProxy does not answer.
function Port:command(line)
  local fd = system.connect(system.unix(self.stats), system.STREAM)
  if not fd then return nil end
  C.send(fd, line .. '\n', #line + 1, system.NOSIGNAL)
  local answer, piece = '', ffi.new 'char[4096]'
  while true do
    local size = C.recv(fd, piece, ffi.sizeof(piece), 0)
    if size <= 0 then break end
    answer = answer .. ffi.string(piece, size)
  end
  C.close(fd)
  return answer
end

function Port:has_exited() return C.waitpid(self.pid, nil, NOHANG) ~= 0 end

function Port:start_haproxy(port)
  system.write(self.config, fill(rules.prepare_haproxy(os.getenv 'HAPROXY_CONFIG'), { port = port }))
  self.pid = system.check(C.fork(), 'start haproxy')
  if self.pid == 0 then
    C.setenv('STATS', self.stats, 1)
    C.setenv('HTTP2', self.http2, 1)
    C.setenv('INQUIRIES', self.inquiries, 1)
    C.execlp('haproxy', 'haproxy', '-db', '-f', self.config, nil)
    os.exit(1)
  end
  while not self:command 'show version' do
    if self:has_exited() then system.fail 'haproxy did not start' end
    C.usleep(3000)
  end
end

--- `port_rules` is from rules.lua.
function Port:set_rules(port_rules)
  self.callers:set_rules(port_rules)
  port_rules:write_maps(function(line) return self:command(line) end)
end

--- The requests so far, by the port of their relay. The container's are under 0.
function Port:counts()
  local counts = setmetatable({}, { __index = function() return 0 end })
  for relay, count in self:command('show table counts'):gmatch 'key=(%d+) [^\n]*http_req_cnt=(%d+)' do
    counts[tonumber(relay)] = tonumber(count)
  end
  for relay, count in pairs(self.callers.counts) do counts[relay] = counts[relay] + count end
  return counts
end

--- Diverts new connections here, also after `give_back`. Of those from within, it takes the calls of `groups`.
function Port:take(groups)
  if groups == self.groups then return end
  local old = self.nft
  self.table, self.groups = 'portside_split_' .. new_name(), groups
  local values = { table = self.table, port = self.callers.number, inner = self.inner, groups = groups }
  self.nft = nft_table.hold(self.table, fill(os.getenv 'RULES', values) .. '\n')
  if old then old:close() end
  self.callers.is_closing, self.given_back_at = false, nil
end

--- Whether `take` can still be called.
function Port:can_take() return not self.callers.is_stopped end

--- New connections go straight to the container again. Each that is open is told so in its next answer.
--- The table itself stays, since the kernel could otherwise stop translating the open connections.
function Port:give_back()
  for _, chain in ipairs { 'divert', 'divert_exposed' } do
    self.nft:write(('flush chain inet %s %s\n'):format(self.table, chain))
  end
  self.callers.is_closing = true
  self.given_back_at, self.groups = system.now(), nil
end

function Port:is_time_to_stop(has_callers)
  return system.now() - self.given_back_at > (has_callers and CLOSING_SECONDS or ARRIVAL_SECONDS)
end

--- Returns whether the port is still in use. Idle connections are closed, and the last busy one ends it.
function Port:tend()
  local has_callers = self.callers:tend()
  if self:has_exited() then
    if not self.callers.is_stopped then system.fail 'haproxy ended' end
    if has_callers then return true end
    self.nft:close()
    system.close(self.inquiry_listener)
    for _, path in ipairs { self.config, self.stats, self.http2, self.inquiries } do os.remove(path) end
    return false
  end
  if self.given_back_at and not self.callers.is_stopped and self:is_time_to_stop(has_callers) then
    self.callers:stop()
    C.kill(self.pid, SOFT_STOP)
  end
  return true
end

local function listen(inner)
  local sockets = 'v4=0.0.0.0,%inner%,4'
  if (system.read '/proc/net/if_inet6' or '') ~= '' then sockets = sockets .. ' v6=::,%inner%,6' end
  local _, listeners = bind_all('tcp', fill(sockets, { inner = inner }))
  return listeners
end

local function free_port(first, last)
  local sockets = (system.read '/proc/net/tcp' or '') .. (system.read '/proc/net/tcp6' or '')
  for port = first, last do
    if not sockets:find((':%04X '):format(port), 1, true) then return port end
  end
  system.fail 'no port is free for the splitter'
end

--- The splitter listens on a port from `first` to `last`. Call `take` next.
return function(port, first, last)
  local name = new_name()
  local self = setmetatable({
    inner = free_port(first, last),
    inquiries = '/tmp/' .. name .. '-inquiries.sock',
    config = '/tmp/' .. name .. '.cfg',
    stats = '/tmp/' .. name .. '.sock',
    http2 = '/tmp/' .. name .. '-http2.sock',
  }, Port)
  self:start_haproxy(port)
  self.callers = split_callers(listen(self.inner), port, system.unix(self.http2))
  self.inquiry_listener = listen_for_inquiries(self.inquiries, function() return self.callers.rules end)
  return self
end

-- Lets actions that are written only in Lua deal with HTTP/2 too. HAProxy asks about each request that one of their
-- patterns matches, with ask.lua. It sends a line with the caller's address, and the request's head as HTTP/1.
-- It gets a line with a status, which is 0 if the request goes on, and then headers, an empty line and a body.
local ffi = require 'ffi'
local http1 = require 'http1'
local new_socket = require 'stream_socket'
local system = require 'system'

--- What such an action gets in the place of split_connection.lua's connection.
local Inquiry = {}
Inquiry.__index = Inquiry

function Inquiry.let_server_go() end

function Inquiry:answer(request, answer)
  local headers = http1.header_lines(answer.headers) .. http1.header_lines(request.for_answer)
  self.socket:write(('%d\n%s\r\n%s'):format(answer.status, headers, request.method == 'HEAD' and '' or answer.body))
end

local function serve(socket, current_rules)
  local caller = { ip = system.parse_ip(socket:read_line(100):match '^[%x.:]+' or '::') }
  local request, inquiry = http1.begin_request(socket), setmetatable({ socket = socket }, Inquiry)
  local is_whole = request.method and request:read_fields(socket)
  if not (is_whole and current_rules():apply_asked(request, caller, inquiry)) then
    inquiry:answer(request, { status = 0, body = '' })
  end
  socket:flush()
  socket:close()
end

--- Listens at `path`, and returns the descriptor. `current_rules()` returns the port's rules.
return function(path, current_rules)
  local listener = system.listen_at(path, system.STREAM)
  system.watch(listener, function()
    local fd = ffi.C.accept4(listener, nil, nil, system.NONBLOCK + system.CLOEXEC)
    if fd < 0 then return end
    local socket = new_socket(fd)
    function socket.on_broken() socket:reset() end
    system.start_task(function() serve(socket, current_rules) end)
  end)
  return listener
end

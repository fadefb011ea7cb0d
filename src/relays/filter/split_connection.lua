-- One caller's connection. One task passes its requests on, each as the rules say, and another
-- passes the answers back. It has one server at a time, so the answers keep their order.
local dial = require 'dial'
local http1 = require 'http1'
local new_socket = require 'stream_socket'
local system = require 'system'

-- How long to wait for a first request line, and for a caller to close after its server has.
local FIRST_LINE_SECONDS, LINGER_SECONDS = 1, 5
local HTTP2_PREFACE = 'PRI * HTTP/2.0\r\n'

-- `asked` and `answered` count the requests, and `requests` has those in between by their numbers.
-- `caller` is the caller's socket, and `identity` is what a match is told of the caller.
-- `is_unframed` means that nothing tells any more where a message ends, so the server cannot change.
local Connection = {}
Connection.__index = Connection

--- `how` is 'close' or 'reset'.
function Connection:finish(how)
  self.caller[how](self.caller)
  if self.server then self.server[how](self.server) end
  self.is_finished = true
end

--- Only the task of the requests waits here.
function Connection:wait_until(condition)
  while self.is_finished or not condition() do
    system.suspend(function(wake) self.wake = wake end)
  end
end

function Connection:wait_for_answers()
  self:wait_until(function() return self.answered == self.asked or self.is_unframed or self.answers_ended_at end)
end

function Connection:notify()
  local wake = self.wake
  self.wake = nil
  if wake then wake() end
end

--- Whether the server has had whole requests only, and owes this many answers.
function Connection:is_owed(answers)
  return self.asked - self.answered == answers and not (self.is_sending or self.is_unframed)
end

function Connection:drop_server()
  if self.server then self.server:close() end
  self.server, self.caller.sink, self.address = nil, nil, nil
end

--- No more answers will come. The caller may still be sending, and must not be reset for that.
function Connection:end_answers()
  self.caller:half_close()
  self.answers_ended_at = system.now()
  if self.have_requests_ended then return self:finish 'close' end
  self:notify()
end

function Connection:end_requests()
  if self.caller.is_reset then return self:finish 'reset' end
  if self.server then self.server:half_close() end
  self.have_requests_ended = true
  if self.answers_ended_at or not self.server then self:finish 'close' end
end

function Connection:discard_requests()
  self.is_in_request = false
  while self.caller:read(math.huge) do end
  self:end_requests()
end

function Connection:answer_error(status)
  self.caller:write(('HTTP/1.1 %s\r\ncontent-type: text/plain\r\ncontent-length: %d\r\nconnection: close\r\n\r\n%s\n')
    :format(status, #status + 1, status))
  self:end_answers()
end

-- The answers

--- Passes on all that the server still sends, and then the way in which it ends.
function Connection:pass_rest_of_answers(server)
  self.is_unframed = true
  self:notify()
  http1.copy_rest(server, self.caller)
  if server.is_reset then self:finish 'reset' else self:end_answers() end
end

--- Passes on one head and its body. Returns whether another answer can follow.
function Connection:pass_answer(server, request)
  local answer = http1.read_answer(server)
  local status = answer.status
  local switches = status == 101 or (status and request.method == 'CONNECT' and status >= 200 and status < 300)
  if not status or switches or status < 200 then
    self.caller:write(answer:text())
    self.has_switched = switches and request.may_switch
    self.is_cut_short = not status and server.has_ended
    return status and not switches
  end
  if self.callers.is_closing and self:is_owed(1) then
    answer:set('connection', 'close')
    self.is_last_answer = true
  end
  if request.for_answer then
    for name, value in pairs(request.for_answer) do answer:set(name, value) end
  end
  self.caller:write(answer:text())
  local framing = http1.answer_framing(answer, request)
  if not framing then return false end
  if not http1.copy_body(server, self.caller, framing) then
    self.is_cut_short = server.has_ended
    return false
  end
  self.caller:flush()
  self.answered = self.answered + 1
  self.requests[self.answered] = nil
  if self.is_last_answer then server.has_ended = true end
  return request.keeps_alive and answer:keeps_alive()
end

function Connection:pass_answers(server)
  local is_relay, has_spoken = self.address ~= self.container, false
  while true do
    local has_bytes = server:fill()
    local request = self.requests[self.answered + 1]
    if has_bytes and has_spoken and server:peek '^[\r\n]' then
      self.caller:write(server:read(1))
    elseif is_relay and self:is_owed(0) and not self.have_requests_ended then
      -- The connection also carries other people's requests, so it outlasts a session's process.
      return self:drop_server()
    elseif request and not has_bytes and not has_spoken then
      return self:answer_error '502 Bad Gateway'
    elseif request and has_bytes and self:pass_answer(server, request) then
      has_spoken = true
      self:notify()
    else
      -- A killed process closes its sockets as if it were done.
      if is_relay and self.is_cut_short then server.is_reset = true end
      return self:pass_rest_of_answers(server)
    end
  end
end

-- The requests

--- Returns whether the server took the connection.
function Connection:connect(address)
  self:drop_server()
  local server = dial(address)
  self.server = server
  if not (server and server:await_connection(address)) then
    self:drop_server()
    return false
  end
  self.address, self.caller.sink, server.sink = address, server, self.caller
  function server.on_broken()
    -- What the server said before it went, such as a 413, is passed on first.
    self.reset_at = system.now() + LINGER_SECONDS
    self:wait_until(function() return self.answers_ended_at end)
    self:finish 'reset'
  end
  return true
end

function Connection:start_answers()
  local server = self.server
  if server.is_read then return end
  server.is_read = true
  system.start_task(function() self:pass_answers(server) end)
end

--- Makes `address` the server, once the one before has answered. Returns false if it cannot be.
function Connection:turn_to(address)
  if self.is_last_answer then return false end
  if address == self.address then return true end
  if self.server then self.server:flush() end
  self:wait_for_answers()
  if self.is_unframed or self.answers_ended_at then
    -- Nothing tells where this server's answer ends, so no other can follow it.
    if self.server then self.server:half_close() end
    return false
  end
  if self:connect(address) then return true end
  if self.is_http then self:answer_error '503 Service Unavailable' else self:finish 'reset' end
  return false
end

--- Passes on `text` and all that the caller still sends, with no more choosing.
function Connection:pass_rest_of_requests(address, text)
  if not self:turn_to(address) then return self:discard_requests() end
  self.is_unframed = true
  self.server:write(text)
  self:start_answers()
  http1.copy_rest(self.caller, self.server)
  self:end_requests()
end

--- After an upgrade to HTTP/2, every later request would go where this one goes. A server may always decline it.
local function decline_http2(request)
  local offered, kept = request:list 'upgrade', {}
  for _, protocol in ipairs(offered) do
    if not (protocol:find '^h2' or protocol:find '^http/2') then kept[#kept + 1] = protocol end
  end
  if #kept < #offered then request:set('upgrade', kept[1] and table.concat(kept, ', ')) end
end

--- For actions: sends a request and its body to `address`, whose answer goes back to the caller.
--- That answer gets the headers of `request.for_answer`. The request is counted for the port `relay`,
--- or for the container if that is nil.
function Connection:forward(request, address, relay)
  if not self:turn_to(address) then return self:discard_requests() end
  self.callers:count(relay)
  decline_http2(request)
  self.asked, self.is_sending = self.asked + 1, true
  self.may_switch = request.method == 'CONNECT' or #request:list 'upgrade' > 0
  self.requests[self.asked] = {
    method = request.method, keeps_alive = request:keeps_alive(), may_switch = self.may_switch,
    for_answer = request.for_answer,
  }
  self.server:write(request:text())
  self:start_answers()
  if not http1.copy_body(self.caller, self.server, request.body_framing) then
    -- What follows a broken body may hold other people's requests.
    if relay and not self.caller.has_ended then return self:finish 'reset' end
    return self:pass_rest_of_requests(address, '')
  end
  self.server:flush()
  self.is_sending = false
end

--- For actions: waits for the answers so far, and closes the server's connection. An idle server would close it
--- at some time, and the caller's with it. Returns whether the caller can get another answer.
function Connection:let_server_go()
  if self.server then self.server:flush() end
  self:wait_for_answers()
  if self.is_unframed or self.answers_ended_at or self.is_last_answer then return false end
  self:drop_server()
  return true
end

local NOWHERE = { write = function() end }
local BODILESS = { [204] = true, [304] = true }

--- For actions: answers a request with a `status`, a `reason`, `headers` and a `body`.
function Connection:answer(request, answer)
  if not self:let_server_go() then
    if self.server then self.server:half_close() end
    return self:discard_requests()
  end
  -- A caller that waits for leave to send its body may send it or not, so nothing tells where the next request begins.
  local is_read = not request:has('expect', '100-continue')
    and http1.copy_body(self.caller, NOWHERE, request.body_framing)
  local goes_on = is_read and request:keeps_alive() and not self.callers.is_closing
  local own = {
    ['content-length'] = not BODILESS[answer.status] and #answer.body or nil,
    connection = not goes_on and 'close' or request.version == '1.0' and 'keep-alive' or nil,
  }
  local lines = http1.header_lines(answer.headers) .. http1.header_lines(request.for_answer) .. http1.header_lines(own)
  local body = request.method == 'HEAD' and '' or answer.body
  self.caller:write(('HTTP/1.1 %d %s\r\n%s\r\n%s'):format(answer.status, answer.reason, lines, body))
  self.caller:flush()
  if goes_on then return end
  self:end_answers()
  self:discard_requests()
end

--- Passes on the request that has begun to arrive. Returns whether another can follow.
function Connection:pass_request()
  local caller = self.caller
  if not http1.may_be_request(caller) then return self:pass_rest_of_requests(self.container, '') end
  if not self.is_http then self.interrupt_at = system.now() + FIRST_LINE_SECONDS end
  self.is_in_request = true
  local request = http1.begin_request(caller)
  self.interrupt_at = nil
  if request.first_line == HTTP2_PREFACE and not self.is_http and not self.callers.is_stopped then
    self.is_http2, self.is_in_request = true, false
    local address, greeting = self.callers:http2(self.identity, self.container)
    return self:pass_rest_of_requests(address, greeting .. request:text())
  end
  self.is_http = self.is_http or request.method ~= nil
  request.body_framing = request.method and request:read_fields(caller) and http1.request_framing(request)
  if not request.body_framing then
    if request.method then self.callers:count(nil) end
    return self:pass_rest_of_requests(self.container, request:text())
  end
  self.callers.rules:apply(request, self.identity, self)
  if self.is_finished or self.have_requests_ended then return false end
  self.is_in_request = false
  return true
end

function Connection:pass_requests()
  local caller = self.caller
  self.interrupt_at = system.now() + FIRST_LINE_SECONDS
  if not caller:fill() and not caller.is_reset then
    -- The caller may be waiting for the container to speak first.
    if not self:turn_to(self.container) then return end
    self:start_answers()
  end
  self.interrupt_at = nil
  while caller:fill() do
    if self.may_switch then self:wait_for_answers() end
    if self.has_switched or (self.is_unframed and self.address == self.container) then
      return self:pass_rest_of_requests(self.address, '')
    end
    if self.is_http and caller:peek '^[\r\n]' then
      -- Some clients end a body with a line break, which belongs to no request.
      caller:read(1)
    elseif not self:pass_request() then
      return
    end
  end
  self:end_requests()
end

--- Call it regularly. With `closes_idle`, a connection that is between two requests is closed.
function Connection:tend(now, closes_idle)
  if self.interrupt_at and now > self.interrupt_at then
    self.interrupt_at = nil
    return self.caller:interrupt()
  end
  if self.reset_at and now > self.reset_at then return self:finish 'reset' end
  if self.has_switched or self.is_in_request or not (self.is_http or self.is_http2) then return end
  local has_lingered = self.answers_ended_at and now > self.answers_ended_at + LINGER_SECONDS
  if has_lingered or (closes_idle and self:is_owed(0)) then self:finish 'close' end
end

--- `container` is the address that the caller called. `callers` is from split_callers.lua.
return function(fd, identity, container, callers)
  local self = setmetatable({
    caller = new_socket(fd), identity = identity, container = container, callers = callers,
    requests = {}, asked = 0, answered = 0,
  }, Connection)
  local function reset() self:finish 'reset' end
  self.caller.on_broken, self.caller.on_error = reset, reset
  system.start_task(function() self:pass_requests() end)
  return self
end

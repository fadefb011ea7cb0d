-- Runs in the splitter's HAProxy, and asks the splitter what to do with a request. inquiries.lua has the format.
-- luacheck: std lua53, read globals core

-- An action may hold a request back for minutes.
local PATIENCE_SECONDS = 3600
local ADDRESS = 'unix@' .. os.getenv 'INQUIRIES'

local function ask(txn)
  local socket = core.tcp()
  socket:settimeout(PATIENCE_SECONDS)
  assert(socket:connect(ADDRESS))
  socket:send(('%s\n%s %s HTTP/1.1\r\n%s'):format(txn.sf:src(), txn.sf:method(), txn.sf:path(), txn.sf:req_hdrs()))
  local status, headers = tonumber((assert(socket:receive '*l'))), {}
  for line in function() return socket:receive '*l' end do
    local name, value = line:match '^(.-): (.*)'
    if not name then break end
    headers[name] = { value }
  end
  local body = status > 0 and socket:receive '*a' or ''
  socket:close()
  return { status = status, headers = headers, body = body }
end

core.register_action('ask', { 'http-req' }, function(txn)
  local answer = ask(txn)
  if answer.status > 0 then return txn:done(txn:reply(answer)) end
  txn:set_priv(answer.headers)
  txn:set_var('txn.has_headers', 1)
end)

core.register_action('add_headers', { 'http-res' }, function(txn)
  for name, values in pairs(txn:get_priv()) do txn.http:res_set_header(name, values[1]) end
end)

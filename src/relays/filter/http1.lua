-- Finds where HTTP/1 messages begin and end. It refuses nothing, and passes bytes on as they came.
local http1 = {}

local MAX_HEAD_BYTES, MAX_HEAD_LINES, MAX_CHUNK_LINE_BYTES = 2 ^ 20, 10000, 2 ^ 16

local function is_space(byte) return byte == 32 or byte == 9 or byte == 13 or byte == 10 end

-- What runs for each header uses no pattern, since LuaJIT cannot compile those.
local function trim(text)
  local first, last = 1, #text
  while is_space(text:byte(first)) do first = first + 1 end
  while last > first and is_space(text:byte(last)) do last = last - 1 end
  return text:sub(first, last)
end

local function is_blank(line) return line == '\r\n' or line == '\n' end

local Head = {}
Head.__index = Head

function Head:text() return table.concat(self.lines) end

--- The members of a header's list, in lower case.
function Head:list(name)
  local members = {}
  for _, field in ipairs(self.fields) do
    if field.name == name and not field.value:find(',', 1, true) then
      members[#members + 1] = field.value ~= '' and field.value:lower() or nil
    elseif field.name == name then
      for member in field.value:lower():gmatch '[^,]+' do members[#members + 1] = trim(member) end
    end
  end
  return members
end

function Head:has(name, wanted)
  for _, member in ipairs(self:list(name)) do
    if member == wanted then return true end
  end
  return false
end

--- Replaces the lines of a header by one with this value, or by none.
function Head:set(name, value)
  for _, field in ipairs(self.fields) do
    if field.name == name then
      for index = field.first, field.last do self.lines[index] = '' end
      field.value = ''
    end
  end
  if not value then return end
  local index = #self.lines
  table.insert(self.lines, index, ('%s: %s\r\n'):format(name, value))
  self.fields[#self.fields + 1] = { name = name, value = value, first = index, last = index }
end

function Head:keeps_alive()
  if self:has('connection', 'close') then return false end
  return self.version == '1.1' or self:has('connection', 'keep-alive')
end

--- A header's value if all its lines agree, nil if it has none, and false if they differ.
function Head:single(name)
  local members = self:list(name)
  for _, member in ipairs(members) do
    if member ~= members[1] then return false end
  end
  return members[1]
end

--- The body's length, 'chunked', or `default` if no header tells. Nil if the headers are unclear.
function Head:framing(default)
  local codings, length = self:list 'transfer-encoding', self:single 'content-length'
  if #codings > 0 then return codings[#codings] == 'chunked' and 'chunked' or nil end
  if length == nil then return default end
  return length and length:find '^%d+$' and tonumber(length) or nil
end

--- Reads up to a first line. The head holds all that was read, also if that is not HTTP.
local function read_first_line(socket)
  local head = setmetatable({ lines = {}, fields = {}, first_line = '', room = MAX_HEAD_BYTES }, Head)
  repeat
    local line, is_whole = socket:read_line(head.room)
    head.lines[#head.lines + 1], head.room = line, head.room - #line
    head.first_line = is_whole and line or ''
  until not is_blank(line)
  return head
end

--- Reads the headers, and returns whether they came to their end.
function Head:read_fields(socket)
  local lines, fields = self.lines, self.fields
  repeat
    local line, is_whole = socket:read_line(self.room)
    lines[#lines + 1], self.room = line, self.room - #line
    if not is_whole or #lines > MAX_HEAD_LINES then return false end
    local colon, last = line:find(':', 1, true), fields[#fields]
    if is_space(line:byte()) then
      -- A folded line continues the header before it.
      if last and not is_blank(line) then last.value, last.last = trim(last.value .. ' ' .. trim(line)), #lines end
    elseif colon then
      local name, value = trim(line:sub(1, colon - 1)):lower(), trim(line:sub(colon + 1))
      fields[#fields + 1] = { name = name, value = value, first = #lines, last = #lines }
    end
  until is_blank(line)
  return true
end

--- Returns a head with only its first line read. It has a `method` if that line is a request's.
function http1.begin_request(socket)
  local head = read_first_line(socket)
  head.method, head.target, head.version = head.first_line:match '^(%S+) (%S+) HTTP/(1%.[01])\r?\n'
  return head
end

--- Whether the bytes that have arrived may be the start of a request.
function http1.may_be_request(socket) return socket:peek '^[\r\n]*%g*$' or socket:peek '^[\r\n]*%g+ ' end

--- Nil where servers differ on where the request ends.
function http1.request_framing(request)
  local is_coded = #request:list 'transfer-encoding' > 0
  if is_coded and (request.version == '1.0' or request:single 'content-length' ~= nil) then return nil end
  return request:framing(0)
end

--- Returns a head, which has a `status` if it is an answer's and whole.
function http1.read_answer(socket)
  local start = socket:peek '^..?.?.?.?'
  if start ~= ('HTTP/'):sub(1, #start) then return setmetatable({ lines = {} }, Head) end
  local head = read_first_line(socket)
  local version, status = head.first_line:match '^HTTP/(1%.%d) +(%d%d%d)%s'
  if status and head:read_fields(socket) then head.version, head.status = version, tonumber(status) end
  return head
end

--- Nil if only the end of the connection ends the answer.
function http1.answer_framing(answer, request)
  if request.method == 'HEAD' or answer.status == 204 or answer.status == 304 then return 0 end
  return answer:framing(nil)
end

--- The lines for a table of headers, which may be nil.
function http1.header_lines(headers)
  local lines = {}
  for name, value in pairs(headers or {}) do lines[#lines + 1] = ('%s: %s\r\n'):format(name, value) end
  table.sort(lines)
  return table.concat(lines)
end

--- Returns whether all `count` bytes came.
local function copy(from, to, count)
  while count > 0 do
    local text = from:read(count)
    if not text then return false end
    to:write(text)
    count = count - #text
  end
  return true
end

function http1.copy_rest(from, to) copy(from, to, math.huge) end

--- Returns whether the body came to its end, in the form that `framing` says.
function http1.copy_body(from, to, framing)
  if framing ~= 'chunked' then return copy(from, to, framing) end
  local function copy_line()
    local line, is_whole = from:read_line(MAX_CHUNK_LINE_BYTES)
    to:write(line)
    return is_whole and line
  end
  while true do
    local digits = (copy_line() or ''):match '^(%x+)[ \t]*[;\r\n]'
    if not digits then return false end
    local size = tonumber('0x' .. digits)
    if size == 0 then break end
    if not (copy(from, to, size) and is_blank(copy_line())) then return false end
  end
  repeat
    local trailer = copy_line()
    if not trailer then return false end
  until is_blank(trailer)
  return true
end

return http1

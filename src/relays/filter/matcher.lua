-- Matches HTTP/1 requests against the regular expressions of pattern.ts, as HAProxy does for HTTP/2.
-- Such an expression is a row of lookaheads. Each becomes a list of Lua patterns, of which one must match.
local matcher = {}

local function to_lua(expression)
  local pattern = expression:gsub('%[\\s\\S%]%*%?', '.-'):gsub('\\r', '\r'):gsub('\\n', '\n')
  return '^' .. pattern:gsub('\\x(%x%x)', function(hex) return '%' .. string.char(tonumber(hex, 16)) end)
end

--- Lua's patterns have no alternatives, so each choice in a group gives a pattern of its own.
local function expand(expression, patterns)
  local before, group, after = expression:match '^(.-)%(%?:(.-)%)(.*)'
  if not group then
    patterns[#patterns + 1] = to_lua(expression)
    return patterns
  end
  for choice in (group .. '|'):gmatch '(.-)|' do expand(before .. choice .. after, patterns) end
  return patterns
end

local function matches_any(subject, patterns)
  for _, pattern in ipairs(patterns) do
    if subject:find(pattern) then return true end
  end
  return false
end

--- Returns a function that tells whether the expression matches a subject.
function matcher.compile(expression)
  local conditions = {}
  for lookahead in expression:gmatch '%b()' do conditions[#conditions + 1] = expand(lookahead:sub(4, -2), {}) end
  return function(subject)
    for _, patterns in ipairs(conditions) do
      if not matches_any(subject, patterns) then return false end
    end
    return true
  end
end

--- The text that an expression is matched against: the request's path, and then its headers.
function matcher.subject(request)
  local lines = { request.target:gsub('^%a[%w+.-]*://[^/?]*', ''):match '^/[^?]*' or '' }
  for _, field in ipairs(request.fields) do lines[#lines + 1] = field.name .. ': ' .. field.value end
  return table.concat(lines, '\r\n') .. '\r\n\r\n'
end

return matcher

-- Reads a fault's settings, which settings.ts writes as words of the form NAME=VALUE.
local system = require 'system'

local function from_hex(hex) return (hex:gsub('..', function(byte) return string.char(tonumber(byte, 16)) end)) end

local function list_of(read, separator)
  return function(text)
    local list = {}
    for item in text:gmatch('[^' .. separator .. ']+') do list[#list + 1] = read(item) end
    return list
  end
end

local READERS = {
  id = tostring, name = tostring, key = tostring, table = tostring, effect = tostring, pattern = tostring,
  header = tostring,
  reason = from_hex, type = from_hex, body = from_hex,
  ports = list_of(tonumber, ','),
  -- Each caller is a list of its addresses.
  from = list_of(list_of(tostring, '+'), ','),
}

local settings = {}

--- Any value with no reader of its own is a number. Times are in seconds.
function settings.read(text)
  local values = {}
  for name, value in text:gmatch '([%l_]+)=(%S*)' do values[name] = (READERS[name] or tonumber)(value) end
  math.randomseed(tonumber(system.instance, 16))
  return values
end

--- Returns the set of the callers' addresses as bytes, or nil if the fault hits all callers.
function settings.caller_set(values)
  local set = values.from and {}
  for _, addresses in ipairs(values.from or {}) do
    for _, address in ipairs(addresses) do set[system.parse_ip(address)] = true end
  end
  return set
end

--- Returns the delay for one packet or request.
function settings.next_delay(values) return (values.delay or 0) + (values.jitter or 0) * (2 * math.random() - 1) end

return settings

-- A fault as a member of the splitter: its rules, and its count of hits.
local match_pattern = require 'match_pattern'
local settings = require 'fault_settings'

local function new_match(fault, tally)
  local pattern, callers = match_pattern(fault.pattern), settings.caller_set(fault)
  local function choose(request, caller)
    if (callers and not callers[caller.ip]) or not pattern.test(request) then return false end
    if tally.hits >= (fault.first or math.huge) or math.random() >= (fault.share or 1) then return false end
    tally.hits = tally.hits + 1
    request.for_answer = request.for_answer or {}
    local before = request.for_answer[fault.header]
    request.for_answer[fault.header] = before and before .. ', ' .. fault.name or fault.name
    return true
  end
  return {
    pattern = fault.pattern,
    -- A fault's two rules share one choice.
    test = function(request, caller)
      if request[tally] == nil then request[tally] = choose(request, caller) end
      return request[tally]
    end,
  }
end

--- `before` is the member that the same session had until now, if it had one.
return function(description, before)
  local fault = settings.read(description)
  local tally = before and before.key == fault.key and before.tally or { hits = 0 }
  local match, rules = new_match(fault, tally), {}
  if fault.delay then rules[1] = { match = match, action = 'delay', value = fault } end
  if fault.status then rules[#rules + 1] = { match = match, action = 'answer', value = fault } end
  local member = { rank = fault.rank, key = fault.key, tally = tally, takes_hops = true, rules = {} }
  for _, port in ipairs(fault.ports) do member.rules[port] = rules end
  return member
end

-- Matches a request's path and headers against a regular expression from pattern.ts.
local matcher = require 'matcher'

--- False for a request that names two hosts, which is left to the container. All rules share the result.
local function subject_of(request)
  if request.subject == nil then request.subject = request:single 'host' ~= false and matcher.subject(request) end
  return request.subject
end

return function(pattern)
  local matches = matcher.compile(pattern)
  return {
    pattern = pattern,
    test = function(request)
      local subject = subject_of(request)
      return subject and matches(subject)
    end,
  }
end

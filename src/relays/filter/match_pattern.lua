-- Matches a request's path and headers against a regular expression from pattern.ts.
local matcher = require 'matcher'

-- All rules share a request's subject. One more field in the request would make its table grow, which is slow.
local last_request, last_subject

--- False for a request that names two hosts, which is left to the container.
local function subject_of(request)
  if request ~= last_request then
    last_request, last_subject = request, request:single 'host' ~= false and matcher.subject(request)
  end
  return last_subject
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

-- Answers a request in the container's place. The rule's value has a fault's settings.
local answer = {}

--- gRPC has its status in a header of an answer that is otherwise fine, and its message in percent-encoding.
local function grpc_answer(content_type, fault)
  local message = (fault.body ~= '' and fault.body or fault.reason):sub(1, 1000)
  local encoded = message:gsub('[^ -$&-~]', function(byte) return ('%%%02X'):format(byte:byte()) end)
  return {
    status = 200, reason = 'OK', body = '',
    headers = { ['content-type'] = content_type, ['grpc-status'] = fault.grpc_status, ['grpc-message'] = encoded },
  }
end

function answer.handle(request, connection, fault)
  local grpc_type = (request:single 'content-type' or ''):match '^application/grpc[%w+-]*'
  connection:answer(request, grpc_type and grpc_answer(grpc_type, fault)
    or { status = fault.status, reason = fault.reason, body = fault.body, headers = { ['content-type'] = fault.type } })
  return true
end

return answer

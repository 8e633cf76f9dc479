#!lua flags=allow-oom
-- Stores an acknowledgement unless the event has one. Returns the event and the acknowledgement that stands.
if missing() then return false end
local id, fields = ARGV[1], ARGV[2]
local entry = redis.call('XRANGE', events, id .. '-0', id .. '-0')[1]
if not entry then return {} end
local acknowledgement = '{"at":' .. string.format('%.3f', now() / 1000) .. ',' .. string.sub(fields, 2)
redis.call('HINCRBY', meta, 'acknowledged', redis.call('HSETNX', handling, id, acknowledgement))
-- Those of events that are no longer kept go in bulk, so that this script is rarely long.
if redis.call('HLEN', handling) > redis.call('XLEN', events) + 1000 then
  local oldest = tonumber(string.sub(redis.call('XRANGE', events, '-', '+', 'COUNT', 1)[1][1], 1, -3))
  for _, field in ipairs(redis.call('HKEYS', handling)) do
    if (tonumber(field) or oldest) < oldest then redis.call('HDEL', handling, field) end
  end
end
return {entry[2][2], redis.call('HGET', handling, id)}

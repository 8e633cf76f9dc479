#!lua flags=allow-oom
-- Notes that the webhook has an event, unless the feeder has since been replaced by one with another of that id.
if missing() then return false end
local id, body = unpack(ARGV)
local entry = redis.call('XRANGE', events, id .. '-0', id .. '-0')[1]
if entry and entry[2][2] == body and tonumber(id) > tonumber(redis.call('HGET', handling, 'delivered') or '0') then
  redis.call('HSET', handling, 'delivered', id)
end
return 1

#!lua flags=allow-oom
-- Takes, renews or with a duration of zero gives up the right to call the webhook. Returns whether the caller has it.
local token, duration = unpack(ARGV)
if (redis.call('GET', KEYS[1]) or token) ~= token then return 0 end
if duration == '0' then return redis.call('DEL', KEYS[1]) - 1 end
redis.call('SET', KEYS[1], token, 'PX', duration)
return 1

#!lua flags=allow-oom
-- Takes the lease if it is free, expired, the worker's own, or held by `evict`. Returns the checkpoint with it.
local worker, token, duration, lane, evict = unpack(ARGV)
if missing() or redis.call('HGET', meta, 'lane') ~= lane then return {'absent'} end
local holder = redis.call('HGET', meta, 'holder')
if holder and holder ~= worker and holder ~= evict and number('lease_until') > now() then return {'held', holder} end
local checkpoint, history = redis.call('GET', state), redis.call('HGET', results, 'history')
redis.call('HSET', meta, 'holder', worker, 'lease', in_this_history(token), 'lease_until', whole(now() + duration))
return {'taken', redis.call('HGETALL', meta), checkpoint, history}

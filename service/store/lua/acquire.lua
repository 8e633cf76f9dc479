#!lua flags=allow-oom
-- Takes the lease if it is free, expired, the worker's own, or held by `evict`. Returns the checkpoint with it.
local worker, token, duration, lane, evict = unpack(ARGV)
if missing() or redis.call('HGET', meta, 'lane') ~= lane then return {'absent'} end
local holder = redis.call('HGET', meta, 'holder')
if holder and holder ~= worker and holder ~= evict and number('lease_until') > now() then return {'held', holder} end
local checkpoint, history = pieces_of(state), redis.call('HGET', results, 'history')
if redis.call('HEXISTS', meta, 'stored_samples') == 0 then
  -- In format 1, every commit had a checkpoint.
  local samples = whole(number('consumed_samples'))
  redis.call('HSET', meta, 'format', math.max(2, number('format')), 'published_samples', samples,
    'stored_samples', samples, 'stored_bytes', whole(number('consumed_bytes')))
end
redis.call('HSET', meta, 'holder', worker, 'lease', in_this_history(token), 'lease_until', whole(now() + duration))
return {'taken', redis.call('HGETALL', meta), checkpoint, history}

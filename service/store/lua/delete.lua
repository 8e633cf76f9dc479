#!lua flags=allow-oom
-- Leaves a mark until `settle` removes it, so that a deletion whose answer was lost succeeds again when it is repeated.
if redis.call('DEL', unpack(KEYS)) == 0 then return 0 end
redis.call('HSET', meta, 'unsettled', 'deleted')
redis.call('EXPIRE', meta, 600)
return 1

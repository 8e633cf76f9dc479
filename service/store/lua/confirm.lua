#!lua flags=allow-oom
-- A write that changes nothing. Replicas that have it also have all that was written before it.
if missing() then return false end
redis.call('HINCRBY', meta, 'confirmations', 1)
return 1

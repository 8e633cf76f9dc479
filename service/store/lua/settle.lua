#!lua flags=allow-oom
-- The caller has learnt that its deletion or restore took effect, so the same request would now be a new one.
if redis.call('HGET', meta, 'unsettled') == ARGV[1] then redis.call('HDEL', meta, 'unsettled') end
return 1

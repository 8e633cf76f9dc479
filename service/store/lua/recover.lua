#!lua flags=allow-oom
-- Has a stopped feeder taken up again at once, by a worker that may leave out what it cannot read.
if missing() then return false end
if (redis.call('HGET', meta, 'failure') or '') == '' then return 0 end
redis.call('HSET', meta, 'recover', 1, 'lease_until', 0)
redis.call('HDEL', meta, 'lease')
append('ask', 'published', 0)
return 1

#!lua flags=allow-oom
-- A duration of zero gives the lease up.
if not holds(ARGV[1]) then return 0 end
if ARGV[2] == '0' then redis.call('HDEL', meta, 'lease') end
redis.call('HSET', meta, 'lease_until', whole(now() + ARGV[2]))
return 1

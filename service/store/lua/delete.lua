#!lua flags=allow-oom
return redis.call('DEL', unpack(KEYS))

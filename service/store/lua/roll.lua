#!lua flags=no-writes
-- Reads the register of feeders or the roll of live workers, even while Redis takes no writes.
local feeders, workers = unpack(KEYS)
if ARGV[1] == 'feeders' then return redis.call('HGETALL', feeders) end
local time = redis.call('TIME')
return redis.call('ZRANGE', workers, time[1] * 1000 + math.floor(time[2] / 1000), '+inf', 'BYSCORE')

#!lua flags=no-writes
-- Reads the register of feeders, their placements or the roll of live workers, even while Redis takes no writes.
local feeders, workers, _, _, placed = unpack(KEYS)
if ARGV[1] == 'feeders' then return redis.call('HGETALL', feeders) end
if ARGV[1] == 'placed' then return redis.call('HGETALL', placed) end
local time = redis.call('TIME')
return redis.call('ZRANGE', workers, time[1] * 1000 + math.floor(time[2] / 1000), '+inf', 'BYSCORE')

#!lua flags=no-writes
-- The time, one result if it is named, and some fields of meta, all of one instant.
if missing() then return false end
local result = false
if ARGV[1] == 'state' then
  result = pieces_of(state)
elseif ARGV[1] ~= '' then
  result = redis.call('HGET', results, ARGV[1])
end
return {now(), result, redis.call('HMGET', meta, unpack(ARGV, 2))}

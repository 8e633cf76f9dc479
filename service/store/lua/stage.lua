#!lua flags=allow-oom
-- Turns the spare checkpoint into the next one, which nothing reads until `commit` swaps the two.
-- After `afresh` comes a list of the pieces to drop, led by its length, and then pairs (name, piece).
-- Returns one more than the number of fields that the spare then has.
local token, duration, afresh, dropped = unpack(ARGV, 1, 4)
if not holds(token) then return 0 end
redis.call('HDEL', meta, 'spare_stored')
if afresh == '1' then redis.call('UNLINK', spare) end
for at = 5, 4 + dropped do redis.call('HDEL', spare, ARGV[at]) end
for at = 5 + dropped, #ARGV, 2 do redis.call('HSET', spare, ARGV[at], ARGV[at + 1]) end
redis.call('HSET', meta, 'lease_until', whole(now() + duration))
return redis.call('HLEN', spare) + 1

#!lua flags=allow-oom
-- Takes one piece of a large checkpoint. Nothing reads the draft until `commit` makes it the state.
local token, duration, offset, piece = unpack(ARGV)
if not holds(token) then return 0 end
if offset == '0' then redis.call('UNLINK', draft) end
redis.call('SETRANGE', draft, offset, piece)
redis.call('HSET', meta, 'lease_until', whole(now() + duration))
return 1

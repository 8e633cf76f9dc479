#!lua
-- Puts a backup's entries before those that are here, and erases none. Pairs (time, entry) follow, newest first.
if missing() then return false end
local kind = ARGV[1]
local first, last = ring_ends(kind)
local oldest = first <= last and tonumber(ring_entry(kind, first):match('^{"at":(%d+)')) or math.huge
for at = 2, #ARGV, 2 do
  if tonumber(ARGV[at]) < oldest and last - first + 1 < ring_room(kind, ARGV[at + 1]) then
    first = first - 1
    redis.call('HSET', probing, kind .. ':' .. whole(first), ARGV[at + 1], kind .. ':first', whole(first))
  end
end
return 1

#!lua flags=no-writes
-- A page of events with their acknowledgements: those after an id, or in reverse those before it.
if missing() then return false end
local direction, id, count = unpack(ARGV)
if id == 'delivered' then id = redis.call('HGET', handling, 'delivered') or '0' end
local entries
if direction == 'after' then
  entries = redis.call('XRANGE', events, '(' .. id .. '-0', '+', 'COUNT', count)
else
  entries = redis.call('XREVRANGE', events, '(' .. id .. '-0', '-', 'COUNT', count)
end
local page = {}
for index, entry in ipairs(entries) do
  page[index] = {entry[2][2], redis.call('HGET', handling, string.sub(entry[1], 1, -3))}
end
return {page, number('last_event'), tonumber(id)}

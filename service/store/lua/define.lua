#!lua
-- Creates, resets or changes a feeder, if it is still at the revision that the caller examined.
local expected, afresh, format, definition, revision, lane, nodes = unpack(ARGV)
if redis.call('HGET', meta, 'revision') == revision then
  -- This is a repeat, after an answer was lost.
  return redis.call('HSET', meta, 'revision', revision) + 1
end
if (redis.call('HGET', meta, 'revision') or '') ~= expected then return 0 end
if afresh == '1' then
  -- A client that follows events by id, and an operator who paused probing, both outlast a reset.
  local last_event, paused = whole(number('last_event')), number('paused')
  start_afresh(format, definition, revision, lane, nodes)
  redis.call('HSET', meta, 'last_event', last_event, 'paused', paused)
  append('create', definition, 0)
else
  redis.call('HSET', meta, 'definition', definition, 'revision', revision, 'lane', lane, 'nodes', nodes)
  append('define', definition, 0)
end
return 1

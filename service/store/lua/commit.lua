#!lua flags=allow-oom
-- The one step that changes what readers see. It runs while Redis is full, because trimming the log is what makes room.
-- With a `position` comes the state: in `checkpoint`, or else in the draft.
-- After the named arguments come three lists of pairs, each led by its length: fields of meta, results, events.
local token, duration, checkpoint, position, keep_events = unpack(ARGV, 1, 5)
if not holds(token) then return 0 end

local at = 6
local function each_pair(use)
  local last = at + 2 * ARGV[at]
  for first = at + 1, last, 2 do use(ARGV[first], ARGV[first + 1]) end
  at = last + 1
end

local time = now()
each_pair(function(field, value) redis.call('HSET', meta, field, value) end)
each_pair(function(name, body) redis.call('HSET', results, name, body) end)
each_pair(function(id, body) record_event(tonumber(id), body, keep_events) end)
if position ~= '' then
  if checkpoint == '' then redis.call('RENAME', draft, state) else redis.call('SET', state, checkpoint) end
  redis.call('HSET', meta, 'stored', position)
  redis.call('XTRIM', log, 'MINID', position .. '-1')
  if tonumber(position) >= number('tail') then redis.call('HDEL', meta, 'waiting_since') end
end
redis.call('HSET', meta, 'lease_until', whole(time + duration))
announce()
return 1

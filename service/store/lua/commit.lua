#!lua flags=allow-oom
-- The one step that changes what readers see. It runs while Redis is full, because trimming the log is what makes room.
-- With a `position`, the checkpoint that `stage` has built takes over, and the last becomes the spare. The log is kept
-- from the spare on, unless `keep_spare` is off.
-- After the named arguments come three lists of pairs, each led by its length: fields of meta, results, events.
local token, duration, position, keep_spare, keep_events = unpack(ARGV, 1, 5)
if not holds(token) then return 0 end

local at = 6
local function each_pair(use)
  local last = at + 2 * ARGV[at]
  for first = at + 1, last, 2 do use(ARGV[first], ARGV[first + 1]) end
  at = last + 1
end

local fields = {}
local function set(field, value)
  table.insert(fields, field)
  table.insert(fields, value)
end

local function swap_checkpoints()
  local trim_through = position
  if keep_spare == '1' then
    trim_through = whole(number('stored'))
    set('spare_stored', trim_through)
    set('spare_samples', whole(number('stored_samples')))
    set('spare_bytes', whole(number('stored_bytes')))
  end
  if keep_spare == '1' and redis.call('EXISTS', state) == 1 then
    redis.call('RENAME', state, aside)
    redis.call('RENAME', spare, state)
    redis.call('RENAME', aside, spare)
  else
    redis.call('RENAME', spare, state)
  end
  set('stored', position)
  redis.call('XTRIM', log, 'MINID', trim_through .. '-1')
end

if position ~= '' then swap_checkpoints() end
each_pair(function(field, value)
  if field == 'setpoints' and value ~= redis.call('HGET', meta, field) then
    ring_add('round', '"reply":' .. value .. ',"fetched":[]')
  end
  set(field, value)
end)
each_pair(function(name, body) redis.call('HSET', results, name, body) end)
each_pair(function(id, body) record_event(tonumber(id), body, keep_events) end)
set('lease_until', whole(now() + duration))
set('progress', redis.call('XADD', progress, 'MAXLEN', 1, '*', 'moved', 1))
redis.call('HSET', meta, unpack(fields))
return 1

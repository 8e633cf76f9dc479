#!lua flags=no-writes
if missing() then return false end
local index, frames = redis.call('HGET', meta, 'timeline'), {}
for slot in ipairs(cjson.decode(index or '[]')) do frames[slot] = redis.call('HGET', results, 'timeline:' .. slot - 1) end
return {
  redis.call('HMGET', meta, 'definition', 'paused', 'last_event'),
  pieces_of(state),
  redis.call('HGET', results, 'history'),
  redis.call('XRANGE', events, '-', '+'),
  redis.call('XRANGE', log, whole(number('stored')) .. '-1', '+'),
  {redis.call('HGETALL', handling), index, frames},
}

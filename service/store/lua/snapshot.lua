#!lua flags=no-writes
if missing() then return false end
return {
  redis.call('HMGET', meta, 'definition', 'paused', 'last_event'),
  redis.call('GET', state),
  redis.call('HGET', results, 'history'),
  redis.call('XRANGE', events, '-', '+'),
  redis.call('XRANGE', log, '-', '+'),
}

#!lua flags=allow-oom
-- Returns the spare checkpoint in a list, which is empty if there is none. With `use`, it takes the other's place.
local token, _, use = unpack(ARGV)
if not holds(token) then return 0 end
local position, samples, bytes = unpack(redis.call('HMGET', meta, 'spare_stored', 'spare_samples', 'spare_bytes'))
if not position then return {} end
if use ~= '1' then return {pieces_of(spare)} end
if redis.call('EXISTS', spare) == 0 then
  -- The checkpoint before the first is the declaration itself.
  local first = redis.call('XRANGE', log, '-', '+', 'COUNT', 1)[1]
  if not first or first[2][2] ~= 'create' then return {} end
end
redis.call('UNLINK', state)
if redis.call('EXISTS', spare) == 1 then redis.call('RENAME', spare, state) end
redis.call('HSET', meta, 'reported', whole(math.max(number('stored'), number('reported'))),
  'stored', position, 'stored_samples', samples, 'stored_bytes', bytes)
redis.call('HDEL', meta, 'spare_stored')
return 1

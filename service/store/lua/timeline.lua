#!lua flags=no-writes
-- Every frame of the elements' history.
if missing() then return false end
local frames = {}
for _, field in ipairs(redis.call('HKEYS', results)) do
  if string.sub(field, 1, 9) == 'timeline:' then frames[#frames + 1] = redis.call('HGET', results, field) end
end
return frames

#!lua flags=allow-oom
-- An operator can stop probing even while Redis is full.
if missing() then return false end
local changed = number('paused') ~= tonumber(ARGV[1])
redis.call('HSET', meta, 'paused', ARGV[1])
if changed then
  append(ARGV[1] == '1' and 'pause' or 'resume', '', 0)
  local round = (redis.call('HGET', meta, 'setpoints') or ''):match(',"round":(%-?%d+)') or 'null'
  ring_add('pause', '"paused":' .. tostring(ARGV[1] == '1') .. ',"caller":' .. ARGV[2] .. ',"round":' .. round)
end
return 1

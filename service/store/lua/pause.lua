#!lua flags=allow-oom
-- An operator can stop probing even while Redis is full.
if missing() then return false end
if number('paused') ~= tonumber(ARGV[1]) then
  redis.call('HSET', meta, 'paused', ARGV[1])
  append(ARGV[1] == '1' and 'pause' or 'resume', '', 0)
end
return 1

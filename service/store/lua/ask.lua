#!lua flags=allow-oom
-- Asks the worker to bring a stage up to a position, by default the end of the log, and says whether it is there.
if missing() then return false end
-- A failover may have taken away the end of the log, which was not acknowledged.
local stage, target = ARGV[1], math.min(tonumber(ARGV[2]) or math.huge, number('tail'))
local reached = number(stage) >= target
if not reached and number('asked_' .. stage) < target then
  redis.call('HSET', meta, 'asked_' .. stage, whole(number('tail')))
  append('ask', stage, 0)
end
return {reached and 1 or 0, target, redis.call('HGET', meta, 'progress') or '0', redis.call('HGET', meta, 'failure')}

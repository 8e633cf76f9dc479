#!lua flags=allow-oom
-- The register of feeders and the roll of live workers. Any change to either rings `changes`.
local feeders, workers, changes = unpack(KEYS)
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local function ring(changed)
  if changed > 0 then redis.call('XADD', changes, 'MAXLEN', 1, '*', 'changed', 1) end
  return changed
end

local actions = {}

function actions.register(feeder, lane, limit)
  local known = redis.call('HGET', feeders, feeder)
  if not known and limit and redis.call('HLEN', feeders) >= tonumber(limit) then return 0 end
  redis.call('HSET', feeders, feeder, lane)
  if known ~= lane then ring(1) end
  return 1
end

function actions.unregister(feeder) return ring(redis.call('HDEL', feeders, feeder)) end

function actions.heartbeat(worker, duration)
  ring(redis.call('ZREMRANGEBYSCORE', workers, '-inf', now) + redis.call('ZADD', workers, now + duration, worker))
  local last = redis.call('XREVRANGE', changes, '+', '-', 'COUNT', 1)[1]
  return {last and last[1] or '0', redis.call('ZRANGE', workers, 0, -1)}
end

function actions.leave(worker) return ring(redis.call('ZREM', workers, worker)) end

function actions.dismiss_all() return ring(redis.call('DEL', workers)) end

return actions[ARGV[1]](unpack(ARGV, 2))

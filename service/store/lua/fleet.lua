#!lua flags=allow-oom
-- The register of feeders and the roll of live workers, with each worker's load and where feeders have been placed.
-- Any change of who should hold what rings `changes`.
local feeders, workers, changes, loads, placed = unpack(KEYS)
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

function actions.unregister(feeder)
  redis.call('HDEL', placed, feeder)
  return ring(redis.call('HDEL', feeders, feeder))
end

function actions.heartbeat(worker, duration)
  ring(redis.call('ZREMRANGEBYSCORE', workers, '-inf', now) + redis.call('ZADD', workers, now + duration, worker))
  local last = redis.call('XREVRANGE', changes, '+', '-', 'COUNT', 1)[1]
  return {last and last[1] or '0', redis.call('ZRANGE', workers, 0, -1)}
end

-- Notes a worker's load, and returns that of each live worker.
function actions.weigh(worker, load)
  redis.call('HSET', loads, worker, load)
  local known, live = {}, {}
  for _, name in ipairs(redis.call('ZRANGE', workers, 0, -1)) do
    live[name], live[name .. ' receiving'] = true, true
    table.insert(known, name)
    table.insert(known, redis.call('HGET', loads, name) or '0')
  end
  for _, field in ipairs(redis.call('HKEYS', loads)) do
    if not live[field] then redis.call('HDEL', loads, field) end
  end
  return known
end

-- A worker that has been given feeders gets no more until its load has had time to show them.
function actions.place(worker, settling, ...)
  if tonumber(redis.call('HGET', loads, worker .. ' receiving') or '0') > now then return 0 end
  redis.call('HSET', loads, worker .. ' receiving', string.format('%.0f', now + settling))
  for _, feeder in ipairs({...}) do
    if redis.call('HEXISTS', feeders, feeder) == 1 then redis.call('HSET', placed, feeder, worker) end
  end
  return ring(1)
end

function actions.leave(worker) return ring(redis.call('ZREM', workers, worker)) end

function actions.dismiss_all() return ring(redis.call('DEL', workers)) end

return actions[ARGV[1]](unpack(ARGV, 2))

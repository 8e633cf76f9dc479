-- Precedes every script of a feeder. `layout.py` says what the keys and fields hold.
local meta, log, state, results, events, progress, draft, handling = unpack(KEYS)

-- Lua would print a large number with an exponent.
local function whole(number) return string.format('%.0f', number) end

local function number(field) return tonumber(redis.call('HGET', meta, field) or '0') end

-- Redis's clock is the one that all replicas share.
local function microseconds()
  local time = redis.call('TIME')
  return time[1] * 1000000 + time[2]
end

local function now() return math.floor(microseconds() / 1000) end

local function missing() return redis.call('HEXISTS', meta, 'revision') == 0 end

-- A server takes a new replication id when it is promoted or restarted, and may then lack what a worker has read from
-- the log or written. So a lease holds only under the id that it was given under.
local function in_this_history(token)
  return token .. ':' .. (redis.call('INFO', 'replication'):match('master_replid:(%x+)') or '')
end

local function holds(token)
  return redis.call('HGET', meta, 'lease') == in_this_history(token) and number('lease_until') > now()
end

local function announce()
  redis.call('HSET', meta, 'progress', redis.call('XADD', progress, 'MAXLEN', 1, '*', 'moved', 1))
end

local function append(kind, body, samples)
  local position = whole(redis.call('HINCRBY', meta, 'head', 1))
  redis.call('XADD', log, position .. '-0', 'kind', kind, 'body', body, 'samples', samples, 'at', whole(now()))
  if kind ~= 'ask' then redis.call('HSET', meta, 'tail', position) end
  if kind == 'samples' then
    redis.call('HSETNX', meta, 'waiting_since', whole(now()))
    redis.call('HINCRBY', meta, 'accepted_samples', samples)
    redis.call('HINCRBY', meta, 'accepted_bytes', #body)
  end
end

-- Numbering is explicit, so a repeated script cannot double an event.
local function record_event(id, body, keep)
  if id > number('last_event') then
    redis.call('XADD', events, 'MAXLEN', keep, whole(id) .. '-0', 'event', body)
    redis.call('HSET', meta, 'last_event', whole(id))
  end
end

-- Positions start from the clock, so that whoever waits on the log of an earlier feeder of this name is woken.
local function start_afresh(format, definition, revision, lane, nodes)
  local origin = whole(math.max(microseconds(), number('head') + 1))
  redis.call('DEL', unpack(KEYS))
  redis.call('HSET', meta, 'format', format, 'definition', definition, 'revision', revision, 'lane', lane,
    'nodes', nodes, 'head', origin, 'stored', origin, 'published', origin, 'planned', origin)
end

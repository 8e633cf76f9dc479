-- Precedes every script of a feeder. `layout.py` says what the keys and fields hold.
local meta, log, state, results, events, progress, spare, handling, probing = unpack(KEYS)
local aside = KEYS[#KEYS]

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

-- A lease that has run out may be taken by another. Until it is, its holder has missed nothing and may go on.
local function holds(token) return redis.call('HGET', meta, 'lease') == in_this_history(token) end

-- A checkpoint is a hash of pieces and their order. One that was restored, or stored by the first release, is a string.
local function pieces_of(key)
  if redis.call('TYPE', key).ok ~= 'hash' then
    local checkpoint = redis.call('GET', key)
    return checkpoint and {checkpoint}
  end
  local pieces = {}
  for name in string.gmatch(redis.call('HGET', key, 'order') or '', '%S+') do
    pieces[#pieces + 1] = redis.call('HGET', key, name) or ''
  end
  return pieces
end

local function append(kind, body, samples, live)
  local position, time = whole(number('head') + 1), whole(now())
  redis.call('XADD', log, position .. '-0', 'kind', kind, 'body', body, 'samples', samples, 'at', time)
  -- Each command is written to the disk with its key, so the fields go in one.
  local fields = {'head', position}
  local function set(field, value)
    table.insert(fields, field)
    table.insert(fields, value)
  end
  if kind ~= 'ask' then set('tail', position) end
  if kind == 'samples' then
    set('accepted_samples', whole(number('accepted_samples') + samples))
    set('accepted_bytes', whole(number('accepted_bytes') + #body))
    if number('taken') >= number('tail') then set('waiting_since', time) end
    if live then set('arrived', time) end
  end
  redis.call('HSET', meta, unpack(fields))
end

-- Numbering is explicit, so a repeated script cannot double an event.
local function record_event(id, body, keep)
  if id > number('last_event') then
    redis.call('XADD', events, 'MAXLEN', keep, whole(id) .. '-0', 'event', body)
    redis.call('HSET', meta, 'last_event', whole(id))
  end
end

-- The rings of the probing log are of the kinds 'round' and 'pause'. `probing_log.py` describes them.
local function ring_ends(kind)
  local ends = redis.call('HMGET', probing, kind .. ':first', kind .. ':last')
  return tonumber(ends[1] or '1'), tonumber(ends[2] or '0')
end

local function ring_entry(kind, index) return redis.call('HGET', probing, kind .. ':' .. whole(index)) end

-- An hour of rounds at one a second, or 8 MiB of them where there are many DERs.
local function ring_room(kind, entry) return math.min(kind == 'round' and 3600 or 1000, 2 ^ 23 / #entry + 1) end

local function ring_add(kind, fields)
  local entry, first, last = '{"at":' .. whole(now()) .. ',' .. fields .. '}', ring_ends(kind)
  last = last + 1
  while last - first + 1 > ring_room(kind, entry) do
    redis.call('HDEL', probing, kind .. ':' .. whole(first))
    first = first + 1
  end
  redis.call('HSET', probing, kind .. ':' .. whole(last), entry, kind .. ':first', whole(first), kind .. ':last',
    whole(last))
end

-- Positions start from the clock, so that whoever waits on the log of an earlier feeder of this name is woken.
local function start_afresh(format, definition, revision, lane, nodes)
  local origin = whole(math.max(microseconds(), number('head') + 1))
  -- The probing log stays, and so do the setpoints that controllers have fetched, which the new planner must wait out.
  for _, key in ipairs(KEYS) do
    if key ~= probing then redis.call('DEL', key) end
  end
  if tonumber(redis.call('HGET', probing, 'in_force_until') or '0') > now() then
    redis.call('HSET', meta, 'unrecorded_setpoints', 1)
  end
  redis.call('HSET', meta, 'format', format, 'definition', definition, 'revision', revision, 'lane', lane,
    'nodes', nodes, 'head', origin, 'taken', origin, 'stored', origin, 'published', origin, 'planned', origin,
    'published_samples', 0, 'stored_samples', 0, 'stored_bytes', 0)
end

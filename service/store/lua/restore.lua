#!lua
-- After the named arguments come pairs (id, event), a count of triples (hash, field, value) with those triples,
-- and then triples (kind, body, samples).
local replace, format, definition, revision, lane, nodes = unpack(ARGV, 1, 6)
local paused, last_event, checkpoint, history, digest, count = unpack(ARGV, 7, 12)
if not missing() then
  local was, unsettled = unpack(redis.call('HMGET', meta, 'revision', 'unsettled'))
  if was == revision or (replace == '0' and unsettled == digest) then
    redis.call('HSET', meta, 'unsettled', digest)
    return 1
  end
  if replace == '0' then return 0 end
end
-- An operator's pause, and the ids that readers have seen, outlast the feeder that is replaced.
paused = math.max(tonumber(paused), number('paused'))
last_event = whole(math.max(tonumber(last_event), number('last_event')))
start_afresh(format, definition, revision, lane, nodes)
if checkpoint ~= '' then
  redis.call('SET', state, checkpoint)
  redis.call('SET', spare, checkpoint)
  redis.call('HSET', meta, 'spare_stored', whole(number('stored')), 'spare_samples', 0, 'spare_bytes', 0)
end
if history ~= '' then redis.call('HSET', results, 'history', history) end
local entries = 13 + 2 * count
for at = 13, entries - 1, 2 do record_event(tonumber(ARGV[at]), ARGV[at + 1], count) end
local hashes, fields = {meta = meta, results = results, handling = handling}, entries + 1
entries = fields + 3 * ARGV[entries]
for at = fields, entries - 1, 3 do redis.call('HSET', hashes[ARGV[at]], ARGV[at + 1], ARGV[at + 2]) end
for at = entries, #ARGV, 3 do
  -- A pause or resume of the past is superseded by the entry below.
  if ARGV[at] ~= 'pause' and ARGV[at] ~= 'resume' then append(ARGV[at], ARGV[at + 1], ARGV[at + 2]) end
end
redis.call('HSET', meta, 'paused', paused, 'last_event', last_event, 'unsettled', digest)
-- The log must not be empty: this entry wakes the worker, and gives fresh reads a position to wait for.
append(paused == 1 and 'pause' or 'resume', '', 0)
return 1

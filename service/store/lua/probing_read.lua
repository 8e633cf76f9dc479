#!lua flags=no-writes
-- The newest rounds, back to the round `after` and no more than `most`, and every pause. Both lists run backwards.
if missing() then return false end
local after, most = tonumber(ARGV[1]), tonumber(ARGV[2])
local rounds, pauses = {}, {}
local first, last = ring_ends('round')
for index = last, math.max(first, last - most + 1), -1 do
  local entry = ring_entry('round', index)
  if after and (tonumber(entry:match(',"round":(%-?%d+)')) or after) <= after then break end
  rounds[#rounds + 1] = entry
end
first, last = ring_ends('pause')
for index = last, first, -1 do pauses[#pauses + 1] = ring_entry('pause', index) end
return {rounds, pauses}

#!lua flags=allow-oom
-- Notes each caller's first fetch of a reply. A few more rounds may have been published since it was read.
if missing() then return false end
local reply, caller, most = ARGV[1], ARGV[2], tonumber(ARGV[3])
local first, last = ring_ends('round')
for index = last, math.max(first, last - 16), -1 do
  local entry = ring_entry('round', index)
  local _, reply_end = entry:find(reply, 1, true)
  if reply_end then
    local _, count = entry:sub(reply_end):gsub(',"at":', '')
    if count < most and not entry:find(caller, reply_end, true) then
      local fetch = (count > 0 and ',' or '') .. '{"caller":' .. caller .. ',"at":' .. whole(now()) .. '}'
      redis.call('HSET', probing, 'round:' .. whole(index), entry:sub(1, -3) .. fetch .. ']}')
    end
    break
  end
end
if ARGV[4] ~= '0' then redis.call('HSET', probing, 'in_force_until', whole(now() + ARGV[4])) end
return 1

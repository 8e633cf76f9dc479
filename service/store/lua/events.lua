#!lua flags=no-writes
if missing() then return false end
local page = {}
for index, entry in ipairs(redis.call('XRANGE', events, '(' .. ARGV[1] .. '-0', '+', 'COUNT', ARGV[2])) do
  page[index] = entry[2][2]
end
return {page, number('last_event')}

#!lua
-- Logs samples that were decoded under the definition `revision`.
local revision, body, samples, limit = unpack(ARGV)
if redis.call('HGET', meta, 'revision') ~= revision then return 'outdated' end
local backlog = number('accepted_bytes') - number('consumed_bytes')
if backlog > 0 and backlog + #body > tonumber(limit) then return 'full' end
append('samples', body, samples, true)
return 'stored'

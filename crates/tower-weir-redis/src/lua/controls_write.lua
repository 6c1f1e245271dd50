#!lua
-- Replaces a page of overrides and blocks, unless another process has since. Returns whether it did.
-- KEYS: the index, the page.
-- ARGV: where the page's tag is in the index, the tag as it was read, the new tag, the new page,
-- and its expiry in milliseconds, which is 0 for an empty one.

local EMPTY = 'C\1' .. string.rep('\0', 64 * 8)
local at, expiry = tonumber(ARGV[1]), tonumber(ARGV[5])

local index = redis.call('MGET', KEYS[1])[1]
local index_expiry = redis.call('PTTL', KEYS[1])
if index and index:sub(1, 1) == 'C' and (index:byte(2) or 0) > 1 then return 0 end
if not index or #index ~= #EMPTY or index:sub(1, 2) ~= 'C\1' then index, index_expiry = EMPTY, 0 end
if index:sub(at + 1, at + 8) ~= ARGV[2] then return 0 end

index = index:sub(1, at) .. ARGV[3] .. index:sub(at + 9)
if expiry > 0 then redis.call('SET', KEYS[2], ARGV[4], 'PX', ARGV[5]) else redis.call('DEL', KEYS[2]) end
if index == EMPTY then
  redis.call('DEL', KEYS[1])
else
  redis.call('SET', KEYS[1], index, 'PX', string.format('%.0f', math.max(expiry, index_expiry, 1)))
end
return 1

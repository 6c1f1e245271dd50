-- The start of the script: its input, the time, and the values of its keys.
--
-- ARGV[1], little-endian, with widths in bytes; `d` is a double:
--
--   batch       not_after:7 now:7 covered_from:7 covered_until:7 meets_places:1 first_operation:4
--               (boundaries | plan | claim)* operation*
--   operation   times:2 action:1 entries:2 entry+
--   entry       key:2 plan:4 plan_end:4 cost:6
--   plan        limit* blank_limit terms
--   limit       own:d span:d capacity:d near:d amount:d calendar:4
--   terms       is_shadow:1 charged_at:7 patience:7 ban_after:4 ban_within:4 ban_for:4
--   boundaries  time:7+
--
-- A key is a position in KEYS, and all else that points is a position in ARGV[1]. Limits are in the
-- order of their ids, and `plan_end` points to the blank one, whose id no counter has. `capacity` is
-- -1 if the amount is 0. `near` is the usage above which a limit is near. `calendar` is 0 for none,
-- 1 for UTC's, or points to the boundaries of a local one, which are good for the time that is
-- covered. `patience` is one more than its length, or 0 for none. `places.lua` describes claims.
--
-- Numbers are doubles, exact up to 2^53. Times are microseconds since the epoch.

local call, pack, unpack_from = redis.call, struct.pack, struct.unpack
local keys, wire = KEYS, ARGV[1]

local not_after, test_time, covered_from, covered_until, meets_places, first_operation =
  unpack_from('<I7I7I7I7BI4', wire)
local clock = call('TIME')
local server_time = clock[1] * SECOND + clock[2]
local now = test_time > 0 and test_time or server_time
if not_after > 0 and server_time > not_after then return { server_time } end
-- A value's stamp may be an hour ahead of the time.
if now < covered_from or now + HOUR >= covered_until then return { server_time } end

if first_operation > #wire then
  -- A probe. It must fail wherever a real call would, or an outage would seem to end and return.
  for _, key in ipairs(keys) do
    local commands = { { 'MGET', key }, { 'SET', key, '', 'XX', 'KEEPTTL' }, { 'DEL', key }, { 'PTTL', key } }
    for _, command in ipairs(commands) do
      if key:sub(-2) == '~?' then
        -- No counter has such a key, so the commands can be tried in earnest.
        call(unpack(command))
      elseif rawget(redis, 'acl_check_cmd') and not redis.acl_check_cmd(unpack(command)) then
        return redis.error_reply('NOPERM this user may not run ' .. command[1] .. ' on the counters')
      end
    end
  end
  return { server_time }
end

-- Lua can pass only some thousands of arguments at once.
local found = call('MGET', unpack(keys, 1, #keys < 1000 and #keys or 1000))
for i = 1001, #keys do found[i] = call('MGET', keys[i])[1] end

-- By key: the new value, false for none, and its expiry if that has changed. The `nil` makes room
-- for the first, which is cheaper than to grow.
local values, expiries = { nil }, { nil }

-- The start of the script: its input, and the time.
--
-- ARGV[1], little-endian, with widths in bytes:
--
--   batch      not_after:7 now:7 lone_charges:2 first_operation:4 plan* operation*
--   operation  times:2 action:1 entries:2 (key:2 plan:4)*
--   plan       short_form:104 cost:6 flags:1 near:1 charged_at:7
--              ban_after:4 ban_within:4 ban_for:4 limits:2 limit* extras?
--   limit      algorithm:1 period:4 amount:6 capacity:6
--   extras     patience:7 calendar*
--   calendar   boundaries:1 (covered_from:7 boundary:7*)?
--
-- The flags are 1 for a shadow and 2 for extras. `patience` is one more than its length, or 0 for none.
-- Each limit has a calendar, with no boundaries unless it is a local one. `places.lua` has more.--
-- `lone_charges` is 0, unless the whole batch is so many like charges to one key.
-- A key is a position in KEYS. A plan, and the first operation, are positions in ARGV[1].
-- Numbers are doubles, exact up to 2^53. Times are microseconds since the epoch.

local call, pack, unpack_from = redis.call, struct.pack, struct.unpack
local FORMAT = 0x0157 -- "W", version 1

local wire = ARGV[1]
local not_after, test_time, lone_charges, first_operation, first_plan = unpack_from('<I7I7HI4', wire)
local clock = call('TIME')
local time = clock[1] * 1e6 + clock[2]
if not_after > 0 and time > not_after then return { time } end
local now = test_time > 0 and test_time or time
-- Milliseconds to add to an expiry. A test's clock may stand still while the server's runs on.
local spare = test_time > 0 and 3600000 or 1

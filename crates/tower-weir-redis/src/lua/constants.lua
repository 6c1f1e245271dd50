-- Lua has no constants, and a variable that a function captures is allocated at every call of the
-- script. So this file is not sent: `script.rs` writes each value wherever its name is used.

local SECOND = 1e6
local HOUR = 3600 * SECOND
local DAY = 24 * HOUR

-- Actions, in an order that comparisons rely on. Only the script itself asks for a rewrite, which
-- drops the counters that have run out.
local CHARGE = 1
local RECORD = 2
local PEEK = 3
local REFUND = 4
local REWRITE = 5
local CLEAR = 6
local RESET = 7
local RELEASE = 8
local RENEW = 9
local WITH_PLACES = 16

-- What becomes of an operation.
local ADMITTED = 1
local DENIED = 2
local UNREADABLE = 3
local TOO_MANY = 4

-- A stored value. `state/codec.rs` of tower-weir-core describes it, and accepts just what the script does.
local FORMAT = 0x0157
local HEADER = '<HI7'
local HEADER_SIZE = 9
local COUNTER = '<I6I7I7I6'
local COUNTER_SIZE = 26
local SLOT = '<I7I6'
local SLOT_SIZE = 13
local REFILL = '<I6I6'
local REFILL_SIZE = 12
-- These add a counter to the bytes before it.
local AND_COUNTER = '<c0I6I7I7I6'
local AND_BUCKET = '<c0I6I7I7I6I6I6'

-- A counter's first six bytes are read as one number, its head: its kind, plus WARNED if it has
-- warned, plus its id times ID. A limit's `own` head is that of its counter before any warning.
local WARNED = 2 ^ 8
local ID = 2 ^ 16
local WINDOW = 1
local SLIDING = 2
local BUCKET = 3

-- A counter's id is its period in seconds, 0 for a month, or one of these.
local FIRST_NOTE = 31618801
local LAST_NOTE = 31622399
local STRIKES = 0x40000001
local BAN = 0x40000002

local MAX_USED = 2 ^ 48 - 1
local UNLIMITED = 2 ^ 100
local MAX_SLOTS = 17
local LONGEST = 366 * DAY
local LATEST = 7258118400 * SECOND
-- Microseconds added to a bucket's end, so that it is never earlier than the true time.
local ROUNDING = 2

-- The input, as `start.lua` describes it.
local OPERATION = '<HBHHI4I4I6'
local ENTRY = '<HI4I4I6'
local ENTRY_SIZE = 16
local LIMIT = '<ddddd'
local LIMIT_SIZE = 44
local TERMS = '<BI7I7I4I4I4'
local NO_CALENDAR = 0
local UTC_CALENDAR = 1

-- How long places are held without a renewal.
local LEASE = 14 * SECOND

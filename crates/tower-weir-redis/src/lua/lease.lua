-- What `places.lua` and `renewals.lua` share.

local WITH_PLACES, RELEASE, RENEW = 16, 7, 8
local LEASE = 14e6


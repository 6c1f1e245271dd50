-- Operations that meet places in flight.
--
-- The places of a rule and subject have a key of their own, format 1:
--
--   places  "P" version:1 reset_at:7 reset_kept_until:7 lease*
--   lease   holder:8 ends:7 count:4 serial:6*
--
-- A holder is one store in one process, which numbers its places in the order that it asks for them.
-- Only its own calls lengthen its lease, so no retry by another keeps a dead holder's places.
--
-- Such an operation has 16 added to its action, and its entries are followed by (key:2 claim:4) for each.
-- Any of these may be 0 for none, as may an entry's own key, if it has no limits but of places:
--
--   claim    limit:6 counted:6 holder:8 serial:6 floor:6 listed:4 serial:6* taken_at:7*
--
-- `limit` is one more than the places allowed, or 0 for any number. `counted` stands in for a key.
-- The holder has let go of every serial below `floor`. A renewal lists all that it holds or is
-- asking for, up to `serial`.
--
-- In place of a key's value, the script returns the places in use that each of its claims met,
-- renewals apart.

local min, max = math.min, math.max

local PLACES_FORMAT, PLACES_HEADER, LEASE_HEADER = 0x0150, '<I2I7I7', '<c8I7I4'
local RESET_KEPT = 3600 * SECOND
local NEWER, DAMAGED = -1, -2

-- Returns the leases that still run, or nil for what is damaged. An end that is too far off, as
-- after the clock has stepped back, is brought forward.
local function decode_places(value)
  if #value < 16 then return end
  local format, reset_at, kept_until, at = unpack_from(PLACES_HEADER, value)
  if format ~= PLACES_FORMAT then return end
  local leases = { reset_at = 0, kept_until = 0, changed = kept_until > now + RESET_KEPT }
  if kept_until > now then leases.reset_at, leases.kept_until = reset_at, min(kept_until, now + RESET_KEPT) end
  while at <= #value do
    if at + 18 > #value then return end
    local holder, ends, count, first = unpack_from(LEASE_HEADER, value, at)
    at = first + 6 * count
    if count == 0 or at - 1 > #value then return end
    if ends > now + LEASE then ends, leases.changed = now + LEASE, true end
    if ends > now then leases[#leases + 1] = { holder = holder, ends = ends, serials = value:sub(first, at - 1) } end
  end
  return leases
end

local function save_places(key, leases)
  local pieces, expiry = { pack(PLACES_HEADER, PLACES_FORMAT, leases.reset_at, leases.kept_until) }, leases.kept_until
  for _, lease in ipairs(leases) do
    if lease.serials ~= '' then
      pieces[#pieces + 1] = pack(LEASE_HEADER, lease.holder, lease.ends, #lease.serials / 6)
      pieces[#pieces + 1] = lease.serials
      expiry = max(expiry, lease.ends)
    end
  end
  values[key], expiries[key], leases.changed = expiry > now and table.concat(pieces), expiry, false
end

local known_places = {}

local function load_places(key)
  if known_places[key] then return known_places[key] end
  local value = values[key]
  if value == nil then value = found[key] end
  local leases = value and decode_places(value)
  if not leases then
    leases = { reset_at = 0, kept_until = 0 }
    if value then
      leases.trouble = trouble().is_newer(key, value, 'P') and NEWER or DAMAGED
      leases.changed = leases.trouble == DAMAGED
    end
  end
  known_places[key], found[key] = leases, {}
  return leases
end

local function in_use(leases)
  local bytes = 0
  for _, lease in ipairs(leases) do bytes = bytes + #lease.serials end
  return bytes / 6
end

local function lease_of(leases, holder)
  for _, lease in ipairs(leases) do
    if lease.holder == holder then return lease end
  end
  leases[#leases + 1] = { holder = holder, ends = 0, serials = '' }
  return leases[#leases]
end

local function position_of(serial, serials)
  local at = serials:find(serial, 1, true)
  while at and at % 6 ~= 1 do at = serials:find(serial, at + 1, true) end
  return at
end

-- Frees what the holder has let go of, should its release have been lost.
local function drop_below(floor, lease, leases)
  local at = 1
  while at < #lease.serials and unpack_from('<I6', lease.serials, at) < floor do at = at + 6 end
  if at > 1 then lease.serials, leases.changed = lease.serials:sub(at), true end
end

-- Makes the lease what its holder says it is. A place that Redis has lost comes back, even past the
-- limit, since its request is running. One that a reset has freed does not.
local function renew(lease, leases, newest, listed, at)
  local serials, stored = wire:sub(at, at + 6 * listed - 1), lease.serials
  if serials ~= stored then
    local is_stored, kept, later = {}, {}, {}
    for i = 1, #stored, 6 do
      local serial = stored:sub(i, i + 5)
      if unpack_from('<I6', serial) > newest then later[#later + 1] = serial else is_stored[serial] = true end
    end
    for i = 0, listed - 1 do
      local serial, taken_at = serials:sub(6 * i + 1, 6 * i + 6), unpack_from('<I7', wire, at + 6 * listed + 7 * i)
      if is_stored[serial] or taken_at > leases.reset_at then
        kept[#kept + 1] = serial
      elseif taken_at > 0 then
        leases.kept_until = now + RESET_KEPT
      end
    end
    lease.serials = table.concat(kept) .. table.concat(later)
  end
  lease.ends, leases.changed = now + LEASE, leases.changed or listed > 0 or stored ~= ''
end

-- Does all that depends on no decision.
local function open_claim(action, key, position)
  local limit, used, holder, serial, floor, listed, at = unpack_from('<I6I6c8I6I6I4', wire, position)
  local claim = { key = key }
  if key > 0 then
    local leases = load_places(key)
    local counts = action == RENEW and {} or found[key]
    if leases.trouble == NEWER then
      counts[#counts + 1], claim.is_newer = NEWER, true
      return claim
    end
    if serial > 0 then
      local lease = lease_of(leases, holder)
      claim.lease, claim.serial = lease, pack('<I6', serial)
      drop_below(floor, lease, leases)
      local held = action == RELEASE and position_of(claim.serial, lease.serials)
      if held then
        lease.serials, leases.changed = lease.serials:sub(1, held - 1) .. lease.serials:sub(held + 6), true
      elseif action == RENEW then
        renew(lease, leases, serial, listed, at)
      end
    end
    claim.leases, used = leases, in_use(leases)
    counts[#counts + 1], leases.trouble = used == 0 and leases.trouble or used, nil
  end
  claim.is_full, claim.is_closed = limit > 0 and used + 1 >= limit, limit == 1
  return claim
end

local function close_claim(action, claim)
  local leases, lease = claim.leases, claim.lease
  if action == CHARGE and lease then
    if not position_of(claim.serial, lease.serials) then lease.serials = lease.serials .. claim.serial end
    lease.ends, leases.changed = now + LEASE, true
  elseif action == RESET and leases and in_use(leases) > 0 then
    for _, each in ipairs(leases) do each.serials = '' end
    leases.reset_at, leases.kept_until, leases.changed = now, now + RESET_KEPT, true
  end
end

-- The usual renewal, with no lease taken apart: Redis has just the places that their holder lists, and
-- no reset is remembered. Returns whether that was so.
local function renew_as_it_is(key, position)
  local value = found[key]
  if type(value) ~= 'string' or value:sub(1, 16) ~= pack(PLACES_HEADER, PLACES_FORMAT, 0, 0) then return false end
  local holder, listed = unpack_from('<c8xxxxxxxxxxxxI4', wire, position + 12)
  local at, size = value:find(holder, 17, true), 4 + 6 * listed
  if not at or value:sub(at + 15, at + 14 + size) ~= wire:sub(position + 32, position + 31 + size) then return false end
  values[key] = value:sub(1, at + 7) .. pack('<I7', now + LEASE) .. value:sub(at + 15)
  found[key], expiries[key] = false, now + LEASE
  return true
end

-- Like `settle`, for one request.
return function(verdict, _, times, action, entries, key, plan, plan_end, cost, at)
  local claims, first_claim = {}, at + (entries - 1) * ENTRY_SIZE
  for i = 0, entries - 1 do
    local places_key, position = unpack_from('<HI4', wire, first_claim + 6 * i)
    local is_done = position == 0 or action == RENEW and renew_as_it_is(places_key, position)
    claims[entries - i] = is_done and {} or open_claim(action, places_key, position)
  end
  if action ~= RENEW then
    -- A release changes no counter, but damage among them must still be found.
    verdict = settle(verdict, claims, times, action == RELEASE and PEEK or action, entries, key, plan, plan_end, cost, at)
  end
  for i = entries, 1, -1 do
    local claim = claims[i]
    if claim.went_ahead then close_claim(action, claim) end
    if claim.leases and claim.leases.changed then save_places(claim.key, claim.leases) end
  end
  return verdict
end

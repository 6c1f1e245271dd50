-- Operations that meet places in flight. Only a batch that has one is run with this part.
--
-- The places of a rule and subject have a key of their own, format 1:
--
--   places  "P" version:1 reset_at:7 reset_kept_until:7 lease*
--   lease   holder:8 ends:7 count:4 serial:6*
--
-- A holder is one store in one process, which numbers its places in the order that it asks for them.
-- Only its own calls lengthen its lease, so no retry by another keeps a dead holder's places.
--
-- Such an operation has 16 added to its action, and each entry is followed by (key:2 claim:4), where
-- either may be 0 for none:
--
--   claim    limit:6 counted:6 holder:8 serial:6 floor:6 listed:4 serial:6* taken_at:7*
--
-- `limit` is one more than the places allowed, or 0 for any number. `counted` stands in for a key.
-- The holder has let go of every serial below `floor`. A renewal lists all that it holds or is
-- asking for, up to `serial`.
--
-- In place of a key's value, the script returns the places in use that each of its claims met,
-- renewals apart.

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

local function save_places(key, leases, values, expiries)
  local pieces, expiry = { pack(PLACES_HEADER, PLACES_FORMAT, leases.reset_at, leases.kept_until) }, leases.kept_until
  for _, lease in ipairs(leases) do
    if lease.serials ~= '' then
      pieces[#pieces + 1] = pack(LEASE_HEADER, lease.holder, lease.ends, #lease.serials / 6)
      pieces[#pieces + 1] = lease.serials
      expiry = max(expiry, lease.ends)
    end
  end
  values[key], expiries[key], leases.changed = expiry > now and table.concat(pieces) or '', expiry, false
end

local known_places = {}

local function load_places(key, found, values)
  if known_places[key] then return known_places[key] end
  local value = values[key] or found[key]
  local leases = value and decode_places(value)
  if not leases then
    leases = { reset_at = 0, kept_until = 0 }
    if value then
      leases.trouble = is_newer(KEYS[key], value, 80) and NEWER or DAMAGED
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

-- Does all that depends on no decision. Returns the claim, and false if its places are in a newer format.
local function open_claim(action, key, position, found, values)
  local limit, used, holder, serial, floor, listed, at = unpack_from('<I6I6c8I6I6I4', wire, position)
  local claim = { key = key }
  if key > 0 then
    local leases = load_places(key, found, values)
    local counts = action == RENEW and {} or found[key]
    if leases.trouble == NEWER then
      counts[#counts + 1] = NEWER
      return claim, false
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
  return claim, true
end

local function close_claim(action, claim, is_charged)
  local leases, lease = claim.leases, claim.lease
  if is_charged and lease then
    if not position_of(claim.serial, lease.serials) then lease.serials = lease.serials .. claim.serial end
    lease.ends, leases.changed = now + LEASE, true
  elseif action == RESET and leases and in_use(leases) > 0 then
    for _, each in ipairs(leases) do each.serials = '' end
    leases.reset_at, leases.kept_until, leases.changed = now, now + RESET_KEPT, true
  end
end

return function(position, found, values, expiries)
  local _, action, pairs_of_two, at = unpack_from('<I2BI2', wire, position)
  if action < WITH_PLACES then return carry_out(position, found, values, expiries) end
  action = action - WITH_PLACES

  local claims, keys, plans, states, claim_of, is_blocked = {}, {}, {}, {}, {}, false
  for _ = 2, pairs_of_two, 2 do
    local key, plan, places_key, claim, is_readable
    key, plan, places_key, claim, at = unpack_from('<I2I4I2I4', wire, at)
    if claim > 0 then
      claim, is_readable = open_claim(action, places_key, claim, found, values)
      claims[#claims + 1] = claim
    else
      claim, is_readable = {}, true
    end
    if action ~= RENEW then
      plan = plan_at(plan)
      if not plan then return end
      -- A call that can have only one key has no counters.
      local i, state = #states + 1, key == places_key and { stamp = 0 } or load(key, found, values)
      if state and is_readable then
        state.is_full, state.is_closed = claim.is_full, claim.is_closed
        keys[i], plans[i], states[i], claim_of[i] = key ~= places_key and key, plan, state, claim
      elseif not (plan.shadow and action <= PEEK) then
        is_blocked = true
      end
    end
  end

  local admitted, fitting = true, nil
  if action < RELEASE and not is_blocked then
    admitted, fitting = apply(action, states, plans)
    for i, state in ipairs(states) do
      close_claim(action, claim_of[i], action == CHARGE and admitted and fitting[i])
      if keys[i] and state.changed then save(keys[i], state, values, expiries) end
    end
  end
  for _, claim in ipairs(claims) do
    if claim.leases and claim.leases.changed then save_places(claim.key, claim.leases, values, expiries) end
  end
  return admitted and 1 or 0
end

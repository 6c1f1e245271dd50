-- Values that are out of the ordinary, and denials that count towards a ban.

local seldom, max = seldom(), math.max

local function rewrite(key, value, plan_end)
  local _, draft, expiry = revise(value, plan_end, plan_end, 0, REWRITE, 1, now, true)
  values[key], expiries[key] = draft, expiry
end

-- Every release gives its keys an expiry, so a value without a credible one is only damage.
local function is_newer(key, value, letter)
  if value:sub(1, 1) ~= letter or (value:byte(2) or 0) <= 1 then return false end
  local ttl = redis.call('PTTL', KEYS[key])
  return ttl >= 0 and ttl <= 3 * LONGEST / 1000
end

-- Meets a clock that has stepped far back as if no time had passed since the last write.
local function follow_clock(counters, lag)
  for _, counter in pairs(counters) do
    counter.opened, counter.time = max(counter.opened - lag, 0), max(counter.time - lag, 0)
    if counter.kind == SLIDING then
      counter.rest = counter.rest:gsub(('.'):rep(SLOT_SIZE), function(slot)
        local ends, units = unpack_from(SLOT, slot)
        return pack(SLOT, max(ends - lag, 0), units)
      end)
    end
  end
end

-- Returns the value as `revise` needs it: in order, with its notes read, and not from the future.
-- Returns false for a damaged one, which is dropped, and nil for one in a newer format.
local function mend(key, value, plan_end)
  local stamp, counters = seldom.split(value)
  if not stamp or revise(seldom.in_order(value, counters), plan_end, plan_end, 0, PEEK, 1, now) == nil then
    if is_newer(key, value, 'W') then return nil end
    found[key], values[key] = '', false
    return false
  end
  seldom.read_notes(stamp, counters)
  if stamp <= now + HOUR then return seldom.join(stamp, counters) end
  follow_clock(counters, stamp - now)
  value = seldom.join(now, counters)
  rewrite(key, value, plan_end)
  return value
end

local function window(opened, ends, count)
  return { flags = WINDOW, opened = opened, time = ends, count = count, rest = '' }
end

-- Counts a denial, unless the caller will wait and has room by then. A closed door never has.
local function strike(key, value, plan, plan_end, cost, is_closed)
  local _, _, patience, ban_after, ban_within, ban_for = unpack_from(TERMS, wire, plan_end + LIMIT_SIZE)
  local stamp, counters = 0, {}
  if value then stamp, counters = seldom.split(value) end
  stamp = max(stamp, now)
  local waits_until = patience > 0 and not is_closed and stamp + patience - 1
  if waits_until and revise(value, plan, plan_end, cost, PEEK, 1, waits_until, true) > 0 then return end

  local strikes, ends, count = counters[STRIKES], stamp + ban_within * SECOND, 1
  if strikes and stamp < strikes.time then ends, count = strikes.time, strikes.count + 1 end
  if count < ban_after then
    counters[STRIKES] = window(stamp, ends, count)
  else
    counters[STRIKES], counters[BAN] = nil, window(stamp, stamp + ban_for * SECOND, 1)
  end
  rewrite(key, seldom.join(stamp, counters), plan_end)
end

return { is_newer = is_newer, mend = mend, strike = strike }

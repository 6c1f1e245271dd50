-- One period's usage under each algorithm. The twin of `state` in tower-weir-core: the
-- conformance suite holds the two to the same decisions.
--
-- A counter has `kind`, `warned`, `id`, `opened`, `time` and `count` as they are stored. A sliding
-- one adds `slots` (end, units, end, units, ...), and a bucket adds `progress` and `rate`.

local floor, fmod, min, max = math.floor, math.fmod, math.min, math.max

local WINDOW, SLIDING, BUCKET, CALENDAR = 1, 2, 3, 4
local SECOND, DAY = 1e6, 86400e6
local MAX_USED = 2 ^ 48 - 1

local function span_of(id)
  return id == 0 and 30 * DAY or id * SECOND
end

-- Counts years from March, so that the leap day is the last day of its year.
local function next_month(now)
  local day = (now - fmod(now, DAY)) / DAY
  local of_era = fmod(day + 719468, 146097)
  local year = floor((of_era - floor(of_era / 1460) + floor(of_era / 36524) - floor(of_era / 146096)) / 365)
  local of_year = of_era - (365 * year + floor(year / 4) - floor(year / 100))
  local month = floor((5 * of_year + 2) / 153)
  local ends = floor((153 * (month + 1) + 2) / 5)
  if month == 11 then
    year = year + 1
    ends = (year % 4 == 0 and (year % 100 ~= 0 or year % 400 == 0)) and 366 or 365
  end
  return (day + ends - of_year) * DAY
end

local function window_end(limit, now)
  local span = limit.span
  if not limit.calendar then return now + span end
  if limit.boundaries then
    for _, boundary in ipairs(limit.boundaries) do
      if boundary > now then return boundary end
    end
  end
  if limit.id == 0 then return next_month(now) end
  -- Weeks start on Monday; the epoch was a Thursday.
  local lead = fmod(span, 7 * DAY) == 0 and 3 * DAY or 0
  return now + span - fmod(now + lead, span)
end

-- Quotient and remainder of (a * b + c) / d, where the product may pass 2^53 but d < 2^45.
local function divide_product(a, b, c, d)
  local whole = 0
  local sum = a * b + c
  if sum >= 2 ^ 53 then
    local small = fmod(a, d)
    local quotient, rest = 0, 0
    for shift = 42, 0, -7 do
      rest = rest * 128 + small * fmod(floor(b / 2 ^ shift), 128)
      local left = fmod(rest, d)
      quotient, rest = quotient * 128 + (rest - left) / d, left
    end
    whole, sum = (a - small) / d * b + quotient, rest + c
  end
  local left = fmod(sum, d)
  return whole + (sum - left) / d, left
end

-- Units in use at `now`, and for a bucket its progress towards the next one.
local function used_of(counter, limit, now)
  local kind = counter.kind
  if kind == WINDOW then
    return now < counter.time and counter.count or 0
  elseif kind == SLIDING then
    local slots, used = counter.slots, 0
    for i = 1, #slots, 2 do
      if now < slots[i] then used = used + slots[i + 1] end
    end
    return min(used, MAX_USED)
  end
  local rate = limit.kind == BUCKET and max(counter.rate, limit.amount) or counter.rate
  local refilled, progress = divide_product(now - counter.time, rate, counter.progress, limit.span)
  if refilled >= counter.count then return 0, 0 end
  return counter.count - refilled, progress
end

-- Never earlier than the true time.
local function expiry_of(counter)
  local kind = counter.kind
  if kind == WINDOW then return counter.time end
  if kind == SLIDING then return counter.slots[#counter.slots - 1] end
  return counter.time + floor((counter.count * span_of(counter.id) - counter.progress) / counter.rate) + 2
end

-- Makes `counter` a new one of the limit's algorithm, holding `used`.
local function restart(counter, limit, now, used)
  local kind = limit.kind
  counter.kind = kind
  if kind == WINDOW then
    counter.time, counter.count = window_end(limit, now), used
  elseif kind == SLIDING then
    counter.slots = { now + limit.span, used }
  else
    counter.time, counter.count = now, min(used, limit.capacity + limit.amount)
    counter.progress, counter.rate = 0, limit.amount
  end
end

local function cell_of(time, limit)
  return time - fmod(time, limit.span / 16)
end

local function live_slots(slots, now)
  local live = {}
  for i = 1, #slots, 2 do
    if now < slots[i] and slots[i + 1] > 0 then
      local last = #live
      live[last + 1], live[last + 2] = slots[i], slots[i + 1]
    end
  end
  return live
end

-- Adds to a counter of which `used` is in use, and returns the new usage.
local function add(counter, limit, now, cost, used, progress)
  local kind, total = counter.kind, min(used + cost, MAX_USED)
  if kind ~= limit.kind or used == 0 then
    restart(counter, limit, now, total)
  elseif kind == WINDOW then
    counter.count = total
  elseif kind == SLIDING then
    local slots, ends = live_slots(counter.slots, now), now + limit.span
    local last = #slots - 1
    if #slots == 34 or cell_of(slots[last], limit) == cell_of(ends, limit) then
      slots[last], slots[last + 1] = ends, min(slots[last + 1] + cost, MAX_USED)
    else
      slots[last + 2], slots[last + 3] = ends, cost
    end
    counter.slots = slots
  else
    local deepest = limit.capacity + limit.amount
    counter.time, counter.count, counter.progress = now, used, progress
    if used <= deepest then counter.count, counter.rate = min(total, deepest), limit.amount end
  end
  return limit.kind == BUCKET and counter.count or total
end

-- Takes units off a counter of which `used` is in use. Returns whether any are left.
local function take(counter, limit, now, cost, used, progress, charged_at)
  if counter.kind ~= SLIDING then
    if counter.kind == BUCKET then counter.time, counter.progress = now, progress end
    counter.count = used - cost
    return used > cost
  end
  local slots = counter.slots
  for i = #slots - 1, 1, -2 do
    if charged_at == 0 or cell_of(charged_at + limit.span, limit) == cell_of(slots[i], limit) then
      local taken = min(cost, slots[i + 1])
      slots[i + 1], cost = slots[i + 1] - taken, cost - taken
    end
  end
  counter.slots = live_slots(slots, now)
  return #counter.slots > 0
end

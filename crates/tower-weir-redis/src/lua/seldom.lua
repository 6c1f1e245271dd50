-- What few calls need of `revise.lua`: calendars, long division, refunds, and values taken apart.

local floor, min = math.floor, math.min

-- Counts years from March, so that the leap day is the last day of its year.
local function next_month(now)
  local day = floor(now / DAY)
  local of_era = (day + 719468) % 146097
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

local function next_boundary(at, now)
  local boundary
  repeat boundary, at = unpack_from('<I7', wire, at) until boundary > now
  return boundary
end

-- Quotient and remainder of (a * b + c) / d, where the product may pass 2^53 but d < 2^45.
local function divide_product(a, b, c, d)
  local small, quotient, rest = a % d, 0, 0
  for shift = 42, 0, -7 do
    rest = rest * 128 + small * (floor(b / 2 ^ shift) % 128)
    quotient, rest = quotient * 128 + floor(rest / d), rest % d
  end
  return (a - small) / d * b + quotient + floor((rest + c) / d), (rest + c) % d
end

-- Takes units off a counter of which `used` is in use. Returns what is left of it, and when that ends.
-- A sliding one has them taken off the cell that they were charged in, or the newest if that is unknown.
local function refund(counter, used, progress, units, span, charged_at, now)
  local head, opened, ends = unpack_from(COUNTER, counter)
  local kind, left = head % WARNED, used - units
  if kind ~= SLIDING and left <= 0 then return '', 0 end
  if kind == WINDOW then return pack(COUNTER, head, opened, ends, left), ends end
  if kind == BUCKET then
    local _, rate = unpack_from(REFILL, counter, COUNTER_SIZE + 1)
    return pack(AND_BUCKET, '', head, opened, now, left, progress, rate), now + (left * span - progress) / rate + ROUNDING
  end
  local slots, width = '', span / 16
  for at = #counter - SLOT_SIZE + 1, COUNTER_SIZE + 1, -SLOT_SIZE do
    local slot_ends, slot_units = unpack_from(SLOT, counter, at)
    if charged_at == 0 or floor((charged_at + span) / width) == floor(slot_ends / width) then
      local taken = min(units, slot_units)
      slot_units, units = slot_units - taken, units - taken
    end
    if now < slot_ends and slot_units > 0 then
      slots, ends = pack(SLOT, slot_ends, slot_units) .. slots, math.max(ends, slot_ends)
    end
  end
  return slots == '' and '' or pack(COUNTER, head, opened, 0, #slots / SLOT_SIZE) .. slots, ends
end

-- Returns a value's stamp, and its counters by id. Returns nothing if it cannot be taken apart.
local function split(value)
  if #value < HEADER_SIZE then return end
  local counters, format, stamp, at = {}, unpack_from(HEADER, value)
  if format ~= FORMAT then return end
  while at <= #value do
    if at + COUNTER_SIZE - 1 > #value then return end
    local head, opened, time, count, rest = unpack_from(COUNTER, value, at)
    local kind, id = head % WARNED, floor(head / ID)
    at = rest + (kind == SLIDING and count * SLOT_SIZE or kind == BUCKET and REFILL_SIZE or 0)
    if at - 1 > #value or counters[id] then return end
    counters[id] = {
      kind = kind, flags = head % ID, opened = opened, time = time, count = count,
      rest = value:sub(rest, at - 1), bytes = value:sub(rest - COUNTER_SIZE, at - 1),
    }
  end
  return stamp, counters
end

local function ids_of(counters)
  local ids = {}
  for id in pairs(counters) do ids[#ids + 1] = id end
  table.sort(ids)
  return ids
end

-- The very bytes of a value, with its counters in order. `join` would round a damaged number.
local function in_order(value, counters)
  local pieces = { value:sub(1, HEADER_SIZE) }
  for i, id in ipairs(ids_of(counters)) do pieces[i + 1] = counters[id].bytes end
  return table.concat(pieces)
end

local function join(stamp, counters)
  local pieces = { pack(HEADER, FORMAT, stamp) }
  for i, id in ipairs(ids_of(counters)) do
    local c = counters[id]
    pieces[i + 1] = pack(COUNTER, id * ID + c.flags, c.opened, c.time, c.count) .. c.rest
  end
  return table.concat(pieces)
end

-- A window that a clock change has lengthened is stored short, followed by a note of the hours to add. See
-- `state/long_windows.rs` of tower-weir-core.
local function excess_of(counter, id, stamp)
  return counter.time - stamp - (id == 0 and 31 * DAY or id * SECOND)
end

local function write_notes(value)
  local note, stamp, counters = LAST_NOTE + 1, split(value)
  for _, id in ipairs(ids_of(counters)) do
    local long = counters[id]
    local hours = math.ceil(excess_of(long, id, stamp) / HOUR)
    if long.kind == WINDOW and hours > 0 then
      repeat note = note - 1 until not counters[note]
      local ends = min(long.time, stamp + note * SECOND)
      long.rest = pack(COUNTER, note * ID + WINDOW, long.opened, ends, id * 32 + min(hours, 31))
      long.time = long.time - hours * HOUR
    end
  end
  return join(stamp, counters)
end

local function read_notes(stamp, counters)
  for _, name in ipairs(ids_of(counters)) do
    local note = counters[name]
    local id, hours = floor(note.count / 32), note.count % 32
    local is_note = name >= FIRST_NOTE and name <= LAST_NOTE and note.kind == WINDOW and hours > 0
    local long = is_note and (id < FIRST_NOTE or id == LAST_NOTE + 1) and counters[id]
    if long and long.kind == WINDOW and long.opened == note.opened and excess_of(long, id, stamp) <= 0 then
      long.time, counters[name] = long.time + hours * HOUR, nil
    end
  end
end

return {
  next_month = next_month, next_boundary = next_boundary, divide_product = divide_product,
  refund = refund, split = split, in_order = in_order, join = join,
  write_notes = write_notes, read_notes = read_notes,
}

-- The usual case at a third of the cost: a charge under one or two window limits, on a value that
-- holds those windows and nothing else.
--
-- A plan's short form is thirteen doubles. The first is the cost: 0 if the plan has no short form,
-- and negative if a denial needs the general way. Then, for each limit in the order of their ids:
--
--   head      the first six bytes of its counter: kind, not warned, id
--   longest   that its window can be
--   span      of its window; 0 for a month or a local calendar, which only the general way can open
--   lead      of the calendar's boundaries over the epoch's; -1 for a fixed window
--   near      the count above which it is near
--   capacity

local SHORT_FORM = '<ddddddddddddd'

-- These functions capture few variables, since each is an allocation at every call of the script.

-- One counter with `units` added, or nil if it is not the plain window that the limit expects.
local function advance(now, head, opened, ends, count, stamp, units, own, longest, span, lead, near)
  if head ~= own and head ~= own + 256 or opened > stamp or count == 0 or ends > stamp + longest then
    return
  end
  if now < ends then
    count = count + units
  elseif span == 0 then
    return
  else
    head, opened, count = own, now, units
    ends = lead < 0 and now + span or now + span - math.fmod(now + lead, span)
  end
  return count > near and own + 256 or head, opened, ends, count
end

-- Returns the value after so many charges, and its expiry if that has changed. Returns false if
-- not even one charge fits, and nil for whatever takes the general way.
local function charge_windows(value, now, times, cost, own, longest, span, lead, near, capacity,
                              own_2, longest_2, span_2, lead_2, near_2, capacity_2)
  local two = own_2 > 0
  local units = (cost < 0 and -cost or cost) * times
  local layout = two and '<HI7I6I7I7I6I6I7I7I6' or '<HI7I6I7I7I6'
  local format, stamp, head, opened, ends, count, head_2, opened_2, ends_2, count_2
  if cost == 0 then
    return
  elseif not value then
    stamp, head, opened, ends, count, head_2, opened_2, ends_2, count_2 = 0, own, 0, 0, 1, own_2, 0, 0, 1
  elseif #value == (two and 61 or 35) then
    format, stamp, head, opened, ends, count, head_2, opened_2, ends_2, count_2 = struct.unpack(layout, value)
    if format ~= FORMAT or stamp > now then return end
  else
    return
  end

  local old_expiry = two and ends_2 > ends and ends_2 or ends
  head, opened, ends, count = advance(now, head, opened, ends, count, stamp, units, own, longest, span, lead, near)
  if not head then return end
  local expiry, excess = ends, count - capacity
  if two then
    head_2, opened_2, ends_2, count_2 =
      advance(now, head_2, opened_2, ends_2, count_2, stamp, units, own_2, longest_2, span_2, lead_2, near_2)
    if not head_2 then return end
    if ends_2 > expiry then expiry = ends_2 end
    if count_2 - capacity_2 > excess then excess = count_2 - capacity_2 end
  end

  if excess <= 0 then
    return struct.pack(layout, FORMAT, now, head, opened, ends, count, head_2, opened_2, ends_2, count_2),
      expiry ~= old_expiry and expiry
  elseif cost > 0 and units < 2 ^ 52 and excess > units - cost then
    return false
  end
end

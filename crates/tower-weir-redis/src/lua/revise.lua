-- What an action makes of one value, under every algorithm. The twin of `state` in
-- tower-weir-core: the conformance suite holds the two to the same decisions.
--
-- Every decision passes through here, on Redis's one thread, where a call or a table costs as much
-- as twenty lines. So it is one walk along the plan's limits and the value's counters, both in the
-- order of their ids. Each step pairs them up, reads the counter, and writes it to the draft.

local stamped_now = pack(HEADER, FORMAT, now)

-- Returns three things, and stores none:
--
--   room    for how many of the `times` charges every limit has room; -1 under a ban
--   draft   the value after all of them; false for none, and nil if it stays as it is
--   expiry  the draft's, if that has changed
--
-- For a value that must first be mended it returns false if that is sound, and else nil.
local function revise(value, limit, plan_end, cost, action, times, now, is_mended)
  local size, stamp, draft, format, needs_mending, has_changed, is_long = 0, 0, stamped_now
  if value then
    size = #value
    if size < HEADER_SIZE then return end
    format, stamp = unpack_from(HEADER, value)
    if format ~= FORMAT or stamp > LATEST then return end
    if stamp > now then now, draft, needs_mending = stamp, value:sub(1, HEADER_SIZE), stamp > now + HOUR end
  end
  local at, units, room, last, old_expiry, expiry = HEADER_SIZE + 1, cost * times, times, -1, 0, 0

  while limit < plan_end or at <= size do
    local own, span, capacity, near, amount = unpack_from(LIMIT, wire, limit)
    local head, opened, ends, count, after, progress, rate, first_live, last_units
    if at + (COUNTER_SIZE - 1) <= size then
      head, opened, ends, count, after = unpack_from(COUNTER, value, at)
    elseif at <= size then
      return
    end

    -- Pair them up.
    local limit_kind = own % WARNED
    local kind, used = limit_kind, 0
    if head == own or head == own + WARNED then
      limit = limit + LIMIT_SIZE
    elseif not head or head >= own - limit_kind + ID then
      -- The limit has no counter yet.
      limit, kind, opened, ends, count, after = limit + LIMIT_SIZE, nil, 0, 0, 1, at
    else
      local id, flags = (head - head % ID) / ID, head % ID
      if id * ID <= last or flags >= 2 * WARNED then return end
      kind = flags % WARNED
      if id * ID + limit_kind == own then
        -- The limit has changed its algorithm.
        limit, head = limit + LIMIT_SIZE, head - kind + limit_kind
      else
        -- The counter has no limit.
        own, span, capacity, amount = id * ID + kind, id == 0 and 30 * DAY or id * SECOND, UNLIMITED, 0
        if kind == WINDOW and (id == STRIKES or id == BAN) then
          local _, _, _, _, _, ban_for = unpack_from(TERMS, wire, plan_end + LIMIT_SIZE)
          if id == BAN and now < ends and now < opened + ban_for * SECOND then room = -1 end
          span = LONGEST
        elseif span > LONGEST then
          return
        elseif id >= FIRST_NOTE and id <= LAST_NOTE then
          needs_mending = true
        end
      end
    end

    -- Read the counter: whether it is sound, what is `used` of it, and when it `ends`.
    if opened > stamp or count == 0 then
      return
    elseif kind == WINDOW then
      if ends > stamp + span and (own > ID or ends > stamp + 31 * DAY) then
        if not is_mended then return end
        is_long = true
      end
      if now < ends then used = count end
    elseif kind == SLIDING then
      first_live, after = after, after + count * SLOT_SIZE
      if ends ~= 0 or count > MAX_SLOTS or after - 1 > size then return end
      for slot = first_live, after - 1, SLOT_SIZE do
        local slot_ends, slot_units = unpack_from(SLOT, value, slot)
        if slot_ends < ends or slot_units == 0 then return end
        if now < slot_ends then used = used + slot_units else first_live = slot + SLOT_SIZE end
        ends, last_units = slot_ends, slot_units
      end
      if ends > stamp + span then return end
      if used > MAX_USED then used = MAX_USED end
    elseif kind == BUCKET then
      local refilled_at, refilled = ends, count
      if refilled_at > stamp or after + (REFILL_SIZE - 1) > size then return end
      progress, rate, after = unpack_from(REFILL, value, after)
      if progress >= span or rate == 0 or (count - count % rate) / rate * span > 2 * LONGEST then return end
      ends = refilled_at + (count * span - progress) / rate + ROUNDING
      local pace = amount > rate and limit_kind == BUCKET and amount or rate
      local earned = (now - refilled_at) * pace + progress
      if earned < 2 ^ 52 then
        progress = earned % span
        refilled = (earned - progress) / span
      elseif earned < 2 * count * span then
        refilled, progress = seldom().divide_product(now - refilled_at, pace, progress, span)
      end
      if refilled < count then used = count - refilled end
    elseif kind then
      return
    end
    if ends > old_expiry then old_expiry = ends end

    local total = used + units
    if total > capacity then
      local spare = capacity - used
      local fitting = spare < cost and 0 or (spare - spare % cost) / cost
      if fitting < room then room = fitting end
      if total > MAX_USED then total = MAX_USED end
    end

    -- Write it: charged, refunded, as it was, or not at all.
    if action <= RECORD and amount > 0 and units > 0 then
      if used == 0 then head, opened, kind = own, now, nil end
      if limit_kind == WINDOW then
        if kind ~= WINDOW then
          local calendar = unpack_from('<I4', wire, limit - 4)
          if calendar == NO_CALENDAR then
            ends = now + span
          elseif calendar == UTC_CALENDAR and own > ID then
            -- Weeks start on Monday; the epoch was a Thursday.
            ends = now + span - (span % (7 * DAY) == 0 and now + 3 * DAY or now) % span
          else
            ends = calendar == UTC_CALENDAR and seldom().next_month(now) or seldom().next_boundary(calendar, now)
            is_long = is_long or ends > now + (own > ID and span or 31 * DAY)
          end
        end
        draft = pack(AND_COUNTER, draft, total > near and own + WARNED or head, opened, ends, total)
      elseif limit_kind == SLIDING then
        local kept, newest = '', total
        if kind == SLIDING then
          local cell = now + span - now % (span / 16)
          local joins = ends >= cell or after - first_live == MAX_SLOTS * SLOT_SIZE
          kept = value:sub(first_live, joins and after - (SLOT_SIZE + 1) or after - 1)
          newest = joins and last_units + units or units
          if newest > MAX_USED then newest = MAX_USED end
        end
        ends = now + span
        draft = pack(AND_COUNTER, draft, total > near and own + WARNED or head, opened, 0, #kept / SLOT_SIZE + 1)
          .. kept .. pack(SLOT, ends, newest)
      else
        -- A debt goes no deeper than one period's refill, and one that is deeper keeps its rate.
        local deepest = capacity + amount
        if kind ~= BUCKET then progress = 0 end
        if kind == BUCKET and used > deepest then
          total = used
        else
          total, rate = total < deepest and total or deepest, amount
        end
        ends = now + (total * span - progress) / rate + ROUNDING
        draft = pack(AND_BUCKET, draft, total > near and own + WARNED or head, opened, now, total, progress, rate)
      end
      has_changed = true
    elseif ends > now and (action < CLEAR or action == CLEAR and own == BAN * ID + WINDOW) then
      local counter = value:sub(at, after - 1)
      if action == REFUND and used > 0 and capacity < UNLIMITED then
        local _, charged_at = unpack_from(TERMS, wire, plan_end + LIMIT_SIZE)
        if charged_at == 0 or charged_at >= opened then
          counter, ends = seldom().refund(counter, used, progress, units, span, charged_at, now)
        end
        has_changed = true
      end
      draft = draft .. counter
    else
      ends = 0
    end
    if ends > expiry then expiry = ends end
    at, last = after, own
  end

  if needs_mending and not is_mended then return false end
  if not has_changed then
    if action < REWRITE then return room end
    if action == CLEAR and value then draft = value:sub(1, HEADER_SIZE) .. draft:sub(HEADER_SIZE + 1) end
  end
  if expiry == 0 then return room, false end
  if is_long then draft = seldom().write_notes(draft) end
  return room, draft, (is_mended or expiry ~= old_expiry) and expiry
end

-- The value of one key: a list of counters, with the `stamp` of its last write. The format is
-- described in `state/codec.rs` of tower-weir-core, which accepts exactly what `decode` does.

local HEADER, COUNTER, SLOT, REFILL = '<I2I7', '<BBI4I7I7I6', 'I7I6', '<I6I6'
local STRIKES, BAN = 0x40000001, 0x40000002
local LONGEST, LATEST = 366 * DAY, 7258118400e6
-- A window that a clock change has lengthened is stored short, with a note of the hours to add. See
-- `state/long_windows.rs` of tower-weir-core.
local HOUR, FIRST_NOTE, LAST_NOTE = 3600e6, 31618801, 31622399

local function find(state, id)
  for i = 1, #state do
    if state[i].id == id then return state[i], i end
  end
end

local function remove(state, id)
  local _, position = find(state, id)
  if position then table.remove(state, position) end
end

-- Returns nil for what is damaged.
local function decode(value)
  local size = #value
  if size < 9 then return end
  local format, stamp, at = unpack_from(HEADER, value)
  if format ~= FORMAT or stamp > LATEST then return end
  local state, notes = { stamp = stamp, expiry = 0, changed = false }, nil
  while at <= size do
    if at + 25 > size then return end
    local kind, warned, id, opened, time, count
    kind, warned, id, opened, time, count, at = unpack_from(COUNTER, value, at)
    if warned > 1 or opened > stamp or count == 0 or find(state, id) then return end
    local counter = { kind = kind, warned = warned, id = id, opened = opened, time = time, count = count }
    local span = span_of(id)
    if kind == WINDOW and (id == STRIKES or id == BAN) then
      if time > stamp + LONGEST then return end
    elseif span > LONGEST then
      return
    elseif kind == WINDOW then
      if time > stamp + (id == 0 and 31 * DAY or span) then return end
    elseif kind == SLIDING then
      if time ~= 0 or count > 17 or at + 13 * count - 1 > size then return end
      local slots = { unpack_from('<' .. SLOT:rep(count), value, at) }
      at = table.remove(slots)
      for i = 1, #slots, 2 do
        if slots[i] < (slots[i - 2] or 0) or slots[i] > stamp + span or slots[i + 1] == 0 then return end
      end
      counter.slots = slots
    elseif kind == BUCKET then
      if time > stamp or at + 11 > size then return end
      local progress, rate
      progress, rate, at = unpack_from(REFILL, value, at)
      if progress >= span or rate == 0 then return end
      if (count - fmod(count, rate)) / rate * span > 2 * LONGEST then return end
      counter.progress, counter.rate = progress, rate
    else
      return
    end
    state[#state + 1] = counter
    state.expiry = max(state.expiry, expiry_of(counter))
    if id >= FIRST_NOTE and id <= LAST_NOTE and kind == WINDOW then
      notes = notes or {}
      notes[#notes + 1] = counter
    end
  end
  for i = 1, notes and #notes or 0 do
    local note = notes[i]
    local hours = fmod(note.count, 32)
    local id = (note.count - hours) / 32
    local long = (id < FIRST_NOTE or id == LAST_NOTE + 1) and find(state, id)
    if long and long.kind == WINDOW and long.opened == note.opened and hours > 0
        and long.time <= stamp + (id == 0 and 31 * DAY or id * SECOND) then
      long.time = long.time + hours * HOUR
      remove(state, note.id)
    end
  end
  return state
end

local function by_id(a, b)
  return a.id < b.id
end

-- Returns the value without the counters that have run out, and when the last of the rest will.
local function encode(state)
  local stamp, expiry, note = state.stamp, 0, LAST_NOTE + 1
  local value = pack(HEADER, FORMAT, stamp)
  -- The order that `windows.lua` looks for.
  table.sort(state, by_id)
  for i = 1, #state do
    local c = state[i]
    local kind, ends, longest = c.kind, expiry_of(c), c.id == 0 and 31 * DAY or c.id * SECOND
    if ends > stamp then
      if ends > expiry then expiry = ends end
      if kind == SLIDING then
        local count = #c.slots / 2
        value = value .. pack(COUNTER .. SLOT:rep(count), kind, c.warned, c.id, c.opened, 0, count, unpack(c.slots))
      elseif ends > stamp + longest and kind == WINDOW then
        local hours = math.ceil((ends - stamp - longest) / HOUR)
        repeat note = note - 1 until not find(state, note)
        value = value .. pack(COUNTER, kind, c.warned, c.id, c.opened, ends - hours * HOUR, c.count)
          .. pack(COUNTER, kind, 0, note, c.opened, min(ends, stamp + note * SECOND), c.id * 32 + min(hours, 31))
      else
        value = value .. pack(COUNTER, kind, c.warned, c.id, c.opened, c.time, c.count)
        if kind == BUCKET then value = value .. pack(REFILL, c.progress, c.rate) end
      end
    end
  end
  return value, expiry
end

-- Meets a clock that has stepped far back as if no time had passed since the last write.
local function follow_clock(state, now)
  local lag = state.stamp - now
  for _, counter in ipairs(state) do
    counter.opened, counter.time = max(counter.opened - lag, 0), max(counter.time - lag, 0)
    for i = 1, #(counter.slots or {}), 2 do counter.slots[i] = max(counter.slots[i] - lag, 0) end
  end
  state.stamp, state.expiry, state.changed = now, 0, true
end

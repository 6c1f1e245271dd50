-- Any operation on any state.

local CHARGE, PEEK, RECORD, REFUND, CLEAR, RESET = 1, 2, 3, 4, 5, 6

local known_plans = {}

-- Returns nil if a local calendar does not cover the time, and the hour that a stamp may be ahead of it.
local function plan_at(position)
  if known_plans[position] then return known_plans[position] end
  local cost, flags, near, charged_at, after, within, length, limits, at =
    unpack_from('<I6BBI7I4I4I4I2', wire, position + 104)
  local plan = {
    cost = cost, shadow = flags % 2 == 1, near = near, charged_at = charged_at,
    ban_after = after, ban_within = within, ban_for = length,
  }
  for i = 1, limits do
    local algorithm, id, amount, capacity
    algorithm, id, amount, capacity, at = unpack_from('<BI4I6I6', wire, at)
    plan[i] = {
      kind = algorithm == CALENDAR and WINDOW or algorithm, calendar = algorithm == CALENDAR,
      id = id, span = span_of(id), amount = amount, capacity = capacity,
    }
  end
  if flags > 1 then
    local patience, count
    patience, at = unpack_from('<I7', wire, at)
    if patience > 0 then plan.patience = patience - 1 end
    for _, limit in ipairs(plan) do
      count, at = unpack_from('B', wire, at)
      if count > 0 then
        local times = { unpack_from('<I7' .. ('I7'):rep(count), wire, at) }
        at = table.remove(times)
        if now < table.remove(times, 1) or now + HOUR >= times[count] then return end
        limit.boundaries = times
      end
    end
  end
  known_plans[position] = plan
  return plan
end

local function is_banned(state, plan, now)
  local ban = plan.ban_after > 0 and find(state, BAN)
  return ban and now < min(ban.time, ban.opened + plan.ban_for * SECOND)
end

local function fits(state, plan, now)
  for i = 1, #plan do
    local limit = plan[i]
    local counter = find(state, limit.id)
    local used = counter and used_of(counter, limit, now) or 0
    if used + plan.cost > limit.capacity or limit.amount == 0 then return false end
  end
  return not is_banned(state, plan, now)
end

local function charge(state, plan, now)
  for i = 1, plan.cost > 0 and #plan or 0 do
    local limit = plan[i]
    if limit.amount > 0 then
      local counter, used, progress = find(state, limit.id), 0, 0
      if counter then
        used, progress = used_of(counter, limit, now)
      else
        counter = { kind = 0, warned = 0, id = limit.id, opened = 0, time = 0, count = 0 }
        state[#state + 1] = counter
      end
      if used == 0 then counter.warned, counter.opened = 0, now end
      used = add(counter, limit, now, plan.cost, used, progress)
      if max(limit.capacity - used, 0) * 100 < limit.capacity * plan.near then counter.warned = 1 end
      state.stamp, state.changed = now, true
    end
  end
end

local function strike(state, plan, now)
  if plan.ban_after == 0 or is_banned(state, plan, now) then return end
  if plan.patience and not state.is_closed and fits(state, plan, now + plan.patience) then return end
  local id, ends, count = STRIKES, now + plan.ban_within * SECOND, 1
  local strikes = find(state, STRIKES)
  if strikes and now < strikes.time then ends, count = strikes.time, strikes.count + 1 end
  remove(state, STRIKES)
  if count >= plan.ban_after then
    id, ends, count = BAN, now + plan.ban_for * SECOND, 1
    remove(state, BAN)
  end
  state[#state + 1] = { kind = WINDOW, warned = 0, id = id, opened = now, time = ends, count = count }
  state.stamp, state.changed = now, true
end

local function refund(state, plan, now)
  for _, limit in ipairs(plan) do
    local counter, used, progress = find(state, limit.id), 0, 0
    if counter then used, progress = used_of(counter, limit, now) end
    if used > 0 then
      local in_time = plan.charged_at == 0 or plan.charged_at >= counter.opened
      if in_time and not take(counter, limit, now, plan.cost, used, progress, plan.charged_at) then
        remove(state, limit.id)
      end
      state.stamp, state.changed = now, true
    end
  end
end

local function clear(state, keep)
  for i = #state, 1, -1 do
    if state[i].id ~= keep then table.remove(state, i) end
  end
  state.changed = true
end

-- Every release gives its keys an expiry, so a value without a credible one is only damage.
local function is_newer(key, value, letter)
  if value:byte(1) ~= letter or (value:byte(2) or 0) <= 1 then return false end
  local ttl = call('PTTL', key)
  return ttl >= 0 and ttl <= 3 * LONGEST / 1000
end

-- Returns nil for a value in a newer format.
local function load(key, found, values)
  local value = values[key] or found[key]
  local state = value and decode(value)
  if state then
    if state.stamp - now > 3600 * SECOND then follow_clock(state, now) end
    return state
  end
  local damaged = value and not values[key]
  if damaged and is_newer(KEYS[key], value, 87) then return end
  if damaged then found[key], values[key] = '', '' end
  return { stamp = 0, expiry = 0, changed = false }
end

-- `places.lua` marks a state `is_full` if it has no free place, and `is_closed` if it never will.
local function apply(action, states, plans)
  local admitted, fitting = true, {}
  for i, state in ipairs(states) do
    fitting[i] = action ~= CHARGE or not state.is_full and fits(state, plans[i], max(now, state.stamp))
    if not (fitting[i] or plans[i].shadow) then admitted = false end
  end
  for i, state in ipairs(states) do
    local seen = max(now, state.stamp)
    if not fitting[i] then
      strike(state, plans[i], seen)
    elseif action == CHARGE and admitted or action == RECORD then
      charge(state, plans[i], seen)
    elseif action == REFUND then
      refund(state, plans[i], seen)
    elseif action == CLEAR or action == RESET then
      clear(state, action == CLEAR and BAN)
    end
    if #state == 0 then state.stamp = 0 end
  end
  return admitted, fitting
end

local function save(key, state, values, expiries)
  local value, expiry = encode(state)
  values[key] = expiry > now and value or ''
  if expiry ~= state.expiry then expiries[key] = expiry end
end

-- Carries out the operation at a position, and returns how many of its times were not denied.
-- Returns nil if the call must be sent again.
local function carry_out(position, found, values, expiries)
  local times, action, entries, at = unpack_from('<I2BI2', wire, position)
  local keys, plans, states, admitted = {}, {}, {}, 0
  for _ = 1, entries do
    local key, plan
    key, plan, at = unpack_from('<I2I4', wire, at)
    local i, state = #states + 1, load(key, found, values)
    plan = plan_at(plan)
    if not plan then return end
    if state then
      keys[i], plans[i], states[i] = key, plan, state
    elseif not (plan.shadow and action <= PEEK) then
      return times
    end
  end
  for _ = 1, times do
    if apply(action, states, plans) then admitted = admitted + 1 end
  end
  for i = 1, #states do
    if states[i].changed then save(keys[i], states[i], values, expiries) end
  end
  return admitted
end

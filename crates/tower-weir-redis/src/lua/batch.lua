-- Carries out a batch of operations, each all or nothing. Every key is read once and written at
-- most once, with its expiry in the same command.
--
-- ARGV[1], little-endian, with widths in bytes:
--
--   batch      not_after:7 now:7 plans:2 plan* operation*
--   plan       cost:6 shadow:1 near:1 charged_at:7 ban_after:4 ban_within:4 ban_for:4 limits:2 limit*
--   limit      algorithm:1 period:4 amount:6 capacity:6
--   operation  action:1 entries:2 (key:2 plan:2)*
--
-- Returns {time} for a call that came too late, else {time, values found, charges denied}.
-- A damaged value is returned as an empty string.

local CHARGE, RECORD, REFUND, CLEAR, RESET = 1, 3, 4, 5, 6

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

local function read_plan(wire, at)
  local cost, shadow, near, charged_at, after, within, length, limits
  cost, shadow, near, charged_at, after, within, length, limits, at = unpack_from('<I6BBI7I4I4I4I2', wire, at)
  local plan = {
    cost = cost, shadow = shadow == 1, near = near, charged_at = charged_at,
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
  return plan, at
end

-- Every release gives its keys an expiry, so a value without a credible one is only damage.
local function is_newer(key, value)
  if value:byte(1) ~= 87 or (value:byte(2) or 0) <= 1 then return false end
  local ttl = redis.call('PTTL', key)
  return ttl >= 0 and ttl <= 3 * LONGEST / 1000
end

local wire = ARGV[1]
local not_after, test_time, plan_count, at = unpack_from('<I7I7I2', wire)
local clock = redis.call('TIME')
local time = clock[1] * SECOND + clock[2]
if not_after > 0 and time > not_after then return { time } end
local now = test_time > 0 and test_time or time

if plan_count == 0 then
  -- A probe. It must fail wherever a real call would, or an outage would seem to end and return.
  for _, key in ipairs(KEYS) do
    for _, call in ipairs({ { 'MGET', key }, { 'SET', key, '' }, { 'DEL', key }, { 'PTTL', key } }) do
      if not redis.acl_check_cmd(unpack(call)) then
        return redis.error_reply('NOPERM this user may not run ' .. call[1] .. ' on the counters')
      end
    end
  end
  return { time }
end

local plans = {}
for i = 1, plan_count do plans[i], at = read_plan(wire, at) end

-- Lua can pass only some thousands of arguments at once.
local found = redis.call('MGET', unpack(KEYS, 1, min(#KEYS, 1000)))
for i = 1001, #KEYS do found[i] = redis.call('MGET', KEYS[i])[1] end

local states = {}
for i = 1, #KEYS do
  local value = found[i]
  local state = value and decode(value)
  if not state then
    state = { stamp = 0, expiry = 0, changed = false }
    if value and is_newer(KEYS[i], value) then
      state.newer = true
    elseif value then
      found[i], state.changed = '', true
    end
  end
  states[i] = state
end

local denied, number, size = {}, 0, #wire
local own_states, own_plans, own_fits = {}, {}, {}
while at <= size do
  local action, entries
  action, entries, at = unpack_from('<BI2', wire, at)
  number = number + 1
  local admitted, readable = true, true
  for i = 1, entries do
    local key, plan
    key, plan, at = unpack_from('<I2I2', wire, at)
    own_states[i], own_plans[i] = states[key], plans[plan]
    if states[key].newer then readable = false end
  end
  if not readable then entries = 0 end

  for i = 1, entries do
    local state, plan = own_states[i], own_plans[i]
    if state.stamp - now > 3600 * SECOND then follow_clock(state, now) end
    own_fits[i] = action ~= CHARGE or fits(state, plan, max(now, state.stamp))
    if not (own_fits[i] or plan.shadow) then admitted = false end
  end
  if not admitted then denied[#denied + 1] = number end

  for i = 1, entries do
    local state, plan = own_states[i], own_plans[i]
    local seen = max(now, state.stamp)
    if not own_fits[i] then
      strike(state, plan, seen)
    elseif action == CHARGE and admitted or action == RECORD then
      charge(state, plan, seen)
    elseif action == REFUND then
      refund(state, plan, seen)
    elseif action == CLEAR or action == RESET then
      clear(state, action == CLEAR and BAN)
    end
    if #state == 0 then state.stamp = 0 end
  end
end

-- A test's clock may stand still while the server's runs on.
local spare = test_time > 0 and 3600000 or 1
for i = 1, #KEYS do
  local state = states[i]
  if state.changed then
    local value, expiry = encode(state)
    if expiry <= now then
      redis.call('DEL', KEYS[i])
    elseif expiry == state.expiry then
      redis.call('SET', KEYS[i], value, 'KEEPTTL')
    else
      redis.call('SET', KEYS[i], value, 'PX', floor((expiry - now) / 1000) + spare)
    end
  end
end

return { time, found, denied }

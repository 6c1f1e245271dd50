-- Carries out the operations, each all or nothing. Every key is written at most once, with its
-- expiry in the same command.
--
-- Returns {time} for a call that came too late, or with calendars for another time, else
-- {time, values found, requests denied}.
-- A damaged value is returned as an empty string.

local keys, at, size = KEYS, first_operation, #wire

if at > size then
  -- A probe. It must fail wherever a real call would, or an outage would seem to end and return.
  for _, key in ipairs(keys) do
    local commands = { { 'MGET', key }, { 'SET', key, '', 'XX', 'KEEPTTL' }, { 'DEL', key }, { 'PTTL', key } }
    for _, command in ipairs(commands) do
      if key:sub(-2) == '~?' then
        -- No counter has such a key, so the commands can be tried in earnest.
        call(unpack(command))
      elseif rawget(redis, 'acl_check_cmd') and not redis.acl_check_cmd(unpack(command)) then
        return redis.error_reply('NOPERM this user may not run ' .. command[1] .. ' on the counters')
      end
    end
  end
  return { time }
end

-- Lua can pass only some thousands of arguments at once.
local found = call('MGET', unpack(keys, 1, #keys < 1000 and #keys or 1000))
for i = 1001, #keys do found[i] = call('MGET', keys[i])[1] end

-- By key: the new value, empty for none, and its expiry if that has changed.
local values, expiries = {}, {}
local short_forms, denied, requests, general = {}, {}, 0, nil

-- Charges the entries from this one on, if all are usual and fit. Returns as `charge_windows` does.
local function charge_entries(key, position, next_entry, left, times)
  local plan = short_forms[position]
  if not plan then
    plan = { unpack_from(SHORT_FORM, wire, position) }
    short_forms[position] = plan
  end
  local value, expiry = charge_windows(values[key] or found[key], now, times, unpack(plan, 1, 13))
  if left > 0 then
    local next_key, next_position, after = unpack_from('<HI4', wire, next_entry)
    if not (value and charge_entries(next_key, next_position, after, left - 1, times)) then return end
  end
  if value then
    values[key] = value
    if expiry then expiries[key] = expiry end
  end
  return value
end

while at <= size do
  local times, action, entries, key, plan, after = unpack_from('<HBHHI4', wire, at)
  local charged
  if action == 1 and entries <= 16 then charged = charge_entries(key, plan, after, entries - 1, times) end
  if not charged then
    local admitted = 0
    if charged == nil then
      general = general or load_general()
      admitted = general(at, found, values, expiries)
      if not admitted then return { time } end
    end
    for request = requests + admitted + 1, requests + times do denied[#denied + 1] = request end
  end
  at, requests = at + 5 + 6 * entries, requests + times
end

for key, value in pairs(values) do
  if value == '' then
    call('DEL', keys[key])
  elseif expiries[key] then
    call('SET', keys[key], value, 'PX', math.floor((expiries[key] - now) / 1000) + spare)
  else
    call('SET', keys[key], value, 'KEEPTTL')
  end
end

return { time, found, denied }

-- Carries out the operations. Every key is written at most once, with its expiry in the same command.
--
-- Returns the values found, the time, and the numbers of the requests denied. A damaged value is
-- returned as an empty string. A call that came too late, or with calendars for another time, has
-- by now returned the time alone.

local at, size, requests, replies = first_operation, #wire, 0, #keys + 1

while at <= size do
  local left, action, entries, key, plan, plan_end, cost, rest = unpack_from(OPERATION, wire, at)
  local carry_out, times = settle, left
  at = at + 5 + entries * ENTRY_SIZE
  if action > WITH_PLACES then carry_out, action, at = settle_with_places, action - WITH_PLACES, at + entries * 6 end
  repeat
    local verdict, fewer = carry_out(ADMITTED, nil, times, action, entries, key, plan, plan_end, cost, rest)
    if verdict == TOO_MANY then
      times = fewer
    else
      if verdict == DENIED then
        for i = 1, times do found[replies + i] = requests + i end
        replies = replies + times
      end
      requests, left = requests + times, left - times
      times = left
    end
  until left == 0
end

for key = 1, #keys do
  local value, expiry = values[key], expiries[key]
  if value and expiry then
    -- A test's clock may stand still while the server's runs on.
    local milliseconds = (expiry - now) / 1000 + (test_time > 0 and 3600000 or 1)
    -- Redis would take far longer to spell the number.
    call('SET', keys[key], value, 'PX', ('%d'):format(milliseconds - milliseconds % 1))
  elseif value then
    call('SET', keys[key], value, 'KEEPTTL')
  elseif value == false then
    call('DEL', keys[key])
  end
end

-- Redis is slow to send a table. The usual reply on a Cluster, or to a quiet app, can do without:
-- time:7 and the one value, if there was one.
local only = replies == 2 and (found[1] or '')
if only and found[1] ~= '' and meets_places == 0 then return pack('<I7', server_time) .. only end
found[#keys + 1] = server_time
return found

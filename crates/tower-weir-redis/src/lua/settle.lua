-- One operation, all or nothing, for so many like requests at once.

-- Drafts an entry, then the rest of the `entries`, which start `at`, and keeps the drafts on the way
-- back if all had room. Returns the verdict. If the requests would not all fare alike it does
-- nothing, and returns TOO_MANY with a smaller number to try.
--
-- Only `places.lua` gives `claims`: one for each entry, counted from the last.
local function settle(verdict, claims, times, action, entries, key, plan, plan_end, cost, at)
  local value = values[key]
  if value == nil then value = found[key] end
  local room, draft, expiry = revise(value, plan, plan_end, cost, action, times, now)
  if not room then
    value = trouble().mend(key, value, plan_end)
    if value ~= nil then room, draft, expiry = revise(value, plan, plan_end, cost, action, times, now, true) end
  end
  if claims and room then
    if claims[entries].is_newer then room = nil elseif claims[entries].is_full and room > 0 then room = 0 end
  end

  local stays_behind, strikes
  if room ~= times and (action == CHARGE or not room) then
    local is_shadow, _, _, ban_after = unpack_from(TERMS, wire, plan_end + LIMIT_SIZE)
    stays_behind, strikes = true, room == 0 and ban_after > 0
    if not room then
      if is_shadow == 0 or action ~= CHARGE and action ~= PEEK then return UNREADABLE end
    elseif room > 0 or strikes and times > 1 then
      return TOO_MANY, strikes and 1 or room
    elseif is_shadow == 0 then
      verdict = DENIED
    end
  end

  if entries > 1 then
    verdict, times = settle(verdict, claims, times, action, entries - 1, unpack_from(ENTRY, wire, at))
  end

  if verdict == ADMITTED and not stays_behind then
    if claims then claims[entries].went_ahead = true end
    if draft ~= nil then values[key] = draft end
    if expiry then expiries[key] = expiry end
  elseif strikes and verdict <= DENIED then
    trouble().strike(key, value, plan, plan_end, cost, claims and claims[entries].is_closed)
  end
  return verdict, times
end

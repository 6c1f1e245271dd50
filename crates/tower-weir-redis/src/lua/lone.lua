-- A caller who is alone, like most on a Cluster, has nobody to share the cost of a batch's tables.
--
-- Returns time:7 and the value found as one string, if the charges are usual and all fit.

if lone_charges > 0 then
  local key = KEYS[1]
  local found = call('MGET', key)[1]
  local value, expiry = charge_windows(found, now, lone_charges, unpack_from(SHORT_FORM, wire, first_plan))
  if value then
    if expiry then
      call('SET', key, value, 'PX', math.floor((expiry - now) / 1000) + spare)
    else
      call('SET', key, value, 'KEEPTTL')
    end
    return pack('<I7c0', time, found or '')
  end
end

-- The usual renewal at a fraction of the cost: Redis has just the places that their holder lists, and
-- no reset is remembered. Anything else takes the general way. `places.lua` describes the formats.

local load_the_rest = load_general

function load_general()
  local general
  return function(position, found, values, expiries)
    local key, claim
    if wire:byte(position + 2) == WITH_PLACES + RENEW then key, claim = unpack_from('<HI4', wire, position + 11) end
    local value = key and found[key]
    if type(value) == 'string' and value:sub(1, 16) == 'P\1\0\0\0\0\0\0\0\0\0\0\0\0\0\0' then
      local holder, listed = unpack_from('<c8xxxxxxxxxxxxI4', wire, claim + 12)
      local at, size = value:find(holder, 17, true), 4 + 6 * listed
      if at and value:sub(at + 15, at + 14 + size) == wire:sub(claim + 32, claim + 31 + size) then
        values[key] = pack('<c0I7c0', value:sub(1, at + 7), now + LEASE, value:sub(at + 15))
        found[key], expiries[key] = false, now + LEASE
        return 1
      end
    end
    general = general or load_the_rest()
    return general(position, found, values, expiries)
  end
end


#!lua flags=no-writes
-- Reads the index of overrides and blocks, and any of their pages. Returns the time too.

return { redis.call('TIME'), redis.call('MGET', unpack(KEYS)) }

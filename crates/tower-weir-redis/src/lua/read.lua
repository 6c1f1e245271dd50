#!lua flags=no-writes
-- Reads a page of a stream, newest first. ARGV: where to start, and how many records.

return redis.call('XREVRANGE', KEYS[1], ARGV[1], '-', 'COUNT', ARGV[2])

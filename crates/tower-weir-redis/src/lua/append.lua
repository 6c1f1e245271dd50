#!lua
-- Adds records to a stream. ARGV: its greatest length, its expiry in milliseconds, the records.

for i = 3, #ARGV do
  redis.call('XADD', KEYS[1], 'MAXLEN', ARGV[1], '*', 'event', ARGV[i])
end
return redis.call('PEXPIRE', KEYS[1], ARGV[2])

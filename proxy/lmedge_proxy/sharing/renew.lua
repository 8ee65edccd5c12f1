-- Renews one replica's places among a key's requests under way, and removes those that it has released.
-- ARGV: lease in ms, then two JSON arrays of ids: held, and released.
local under_way, lease_ms = KEYS[1], tonumber(ARGV[1])
local time = redis.call('TIME')
for _, id in ipairs(cjson.decode(ARGV[2])) do
  redis.call('ZADD', under_way, time[1] * 1000 + time[2] / 1000 + lease_ms, id)
end
for _, id in ipairs(cjson.decode(ARGV[3])) do
  redis.call('ZREM', under_way, id)
end
redis.call('PEXPIRE', under_way, lease_ms)

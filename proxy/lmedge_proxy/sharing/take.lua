-- Gives one key up to so many places among its requests under way, and spends one request of its rate.
-- ARGV: lease in ms, concurrency, requests a minute (0 is no limit), the most that the caller knows to be left of
-- the rate, then two JSON arrays: the ids of the places wanted, and of those released.
-- Returns how many were given (-1 if the rate is spent), and what was left of the rate before this, as text.
local under_way, allowance = unpack(KEYS)
local lease_ms, concurrency = tonumber(ARGV[1]), tonumber(ARGV[2])
local per_minute, left = tonumber(ARGV[3]), tonumber(ARGV[4])
local wanted, released = cjson.decode(ARGV[5]), cjson.decode(ARGV[6])
local time = redis.call('TIME')
local now_ms = time[1] * 1000 + time[2] / 1000

redis.call('ZREMRANGEBYSCORE', under_way, '-inf', now_ms)
for _, id in ipairs(released) do
  redis.call('ZREM', under_way, id)
end

-- A call whose reply was lost is made again, and must not spend twice.
local given = 0
for _, id in ipairs(wanted) do
  if redis.call('ZSCORE', under_way, id) then given = given + 1 end
end
if given > 0 then return {given, tostring(left)} end

given = #wanted
if concurrency > 0 then
  given = math.max(math.min(given, concurrency - redis.call('ZCARD', under_way)), 0)
end
if given > 0 and per_minute > 0 then
  local last = redis.call('HMGET', allowance, 'requests', 'at_ms')
  if last[1] then
    left = math.min(left, last[1] + math.max(now_ms - last[2], 0) * per_minute / 60000)
  end
  if left < 1 then return {-1, tostring(left)} end
  redis.call('HSET', allowance, 'requests', left - 1, 'at_ms', now_ms)
  -- By then it is full again, which is what a missing one means.
  redis.call('PEXPIRE', allowance, math.ceil(math.min(60000 / math.min(per_minute, 1), 1e12)))
end
for i = 1, given do
  redis.call('ZADD', under_way, now_ms + lease_ms, wanted[i])
end
redis.call('PEXPIRE', under_way, lease_ms)
return {given, tostring(left)}

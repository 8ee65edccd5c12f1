-- Fails unless this user may do all that replicas do. A missing right would otherwise show only in use, as a replica
-- that is degraded and rejoins over and over.
-- ARGV: a channel.
local key, channel = KEYS[1], ARGV[1]
for _, command in ipairs({
  {'PUBLISH', channel, ''}, {'SUBSCRIBE', channel}, {'PING'}, {'TIME'}, {'SCRIPT', 'LOAD', ''},
  {'DEL', key}, {'EXPIRE', key, '1'}, {'PEXPIRE', key, '1'},
  {'HSET', key, '', ''}, {'HSETNX', key, '', ''}, {'HDEL', key, ''}, {'HMGET', key, ''},
  {'HGETALL', key}, {'HKEYS', key}, {'HVALS', key}, {'HLEN', key},
  {'ZADD', key, '0', ''}, {'ZREM', key, ''}, {'ZREMRANGEBYSCORE', key, '0', '0'},
  {'ZRANGE', key, '0', '0'}, {'ZSCORE', key, ''}, {'ZCARD', key},
  {'XADD', key, '*', '', ''}, {'XREAD', 'STREAMS', key, '0'}, {'XRANGE', key, '-', '+'},
}) do
  if redis.acl_check_cmd and not redis.acl_check_cmd(unpack(command)) then
    return redis.error_reply('NOPERM this user has no permissions for ' .. command[1])
  end
end
return 1

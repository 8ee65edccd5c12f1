-- Fails unless this user may do all that replicas do. A missing right would otherwise show only in use, as a replica
-- that is degraded and rejoins over and over.
-- ARGV: a channel.
local key, channel = KEYS[1], ARGV[1]
for _, command in ipairs({
  {'PUBLISH', channel, ''}, {'SUBSCRIBE', channel}, {'PING'}, {'TIME'}, {'DEL', key}, {'PEXPIRE', key, '1'},
  {'HSET', key, '', ''}, {'HKEYS', key}, {'ZADD', key, '0', ''}, {'ZRANGE', key, '0', '0'},
  {'XADD', key, '*', '', ''}, {'XREAD', 'STREAMS', key, '0'},
}) do
  if redis.acl_check_cmd and not redis.acl_check_cmd(unpack(command)) then
    return redis.error_reply('NOPERM this user has no permissions for ' .. command[1])
  end
end
return 1

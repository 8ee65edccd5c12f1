-- Starts each placement whose ticket still waits and whose node has a slot. Returns the ids started.
-- ARGV: channel, replica, then one MessagePack array of {id, record, node, the node's slots, is new}.
-- A new ticket is one that its replica has planned before sending it.
local waiting, running, nodes, holders, leases = unpack(KEYS)
local streams, started = {}, {}
-- A planner that has stalled past its lease planned for a cluster that is gone.
if not redis.call('ZSCORE', leases, ARGV[2]) then
  return started
end
-- With a key evicted, the slots cannot be counted until the next sync.
if redis.call('HLEN', nodes) ~= redis.call('HLEN', running) then
  return started
end
for _, node in ipairs(redis.call('HVALS', nodes)) do
  streams[node] = (streams[node] or 0) + 1
end
for _, placement in ipairs(cmsgpack.unpack(ARGV[3])) do
  local id, record, node, slots, is_new = unpack(placement)
  if (streams[node] or 0) < slots and (
    redis.call('HDEL', waiting, id) == 1 or is_new and redis.call('HSETNX', holders, id, ARGV[2]) == 1
  ) then
    redis.call('HSET', running, id, record)
    redis.call('HSET', nodes, id, node)
    streams[node] = (streams[node] or 0) + 1
    table.insert(started, id)
  end
end
if #started > 0 and redis.call('ZCARD', leases) > 1 then
  redis.call('PUBLISH', ARGV[1], ARGV[2])
end
return started

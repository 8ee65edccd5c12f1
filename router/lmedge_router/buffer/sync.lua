-- Applies one replica's changes, drops what lapsed replicas held, and lists the buffer.
-- ARGV: channel, replica, lease in ms, then one MessagePack array: {removed ids, entries, afresh, leaving}.
-- With afresh, the entries are all that the replica holds.
-- An entry is {id, record, node}; a waiting ticket's node is empty.
local waiting, running, nodes, holders, leases = unpack(KEYS)
local replica, lease_ms = ARGV[2], tonumber(ARGV[3])
local removed, entries, afresh, leaving = unpack(cmsgpack.unpack(ARGV[4]))
local time = redis.call('TIME')
local now_ms = time[1] * 1000 + math.floor(time[2] / 1000)

local function forget(id)
  for _, key in ipairs({waiting, running, nodes, holders}) do
    redis.call('HDEL', key, id)
  end
end

-- A full Redis may evict any one key. The rest goes too, so that every replica puts back all that it holds.
local started = redis.call('HLEN', running)
if redis.call('HLEN', nodes) ~= started or redis.call('HLEN', holders) ~= started + redis.call('HLEN', waiting) then
  redis.call('DEL', unpack(KEYS))
end

local joined = redis.call('ZADD', leases, leaving and 0 or now_ms + lease_ms, replica) == 1
local lapsed = redis.call('ZREMRANGEBYSCORE', leases, '-inf', now_ms)
local replicas = redis.call('ZRANGE', leases, 0, -1)
if lapsed > 0 or joined or afresh then
  local alive, held = {}, redis.call('HGETALL', holders)
  for _, name in ipairs(replicas) do
    alive[name] = name ~= replica or not afresh
  end
  for i = 1, #held, 2 do
    if not alive[held[i + 1]] then forget(held[i]) end
  end
end

for _, id in ipairs(removed) do
  forget(id)
end
for _, entry in ipairs(entries) do
  local id, record, node = unpack(entry)
  local is_new = redis.call('HSET', holders, id, replica) == 1
  if node ~= '' then
    -- It is running, whatever was planned for it here meanwhile.
    redis.call('HDEL', waiting, id)
    redis.call('HSET', running, id, record)
    redis.call('HSET', nodes, id, node)
  elseif is_new then
    -- A call whose reply was lost is made again, and must not put a started ticket back in the queue.
    redis.call('HSET', waiting, id, record)
  end
end

-- If every replica is killed, none is left to clear up.
for _, key in ipairs(KEYS) do
  redis.call('PEXPIRE', key, 10 * lease_ms)
end
if joined or #replicas > (leaving and 0 or 1) and (afresh or #removed + #entries + lapsed > 0) then
  redis.call('PUBLISH', ARGV[1], replica)
end
local own = 0
for _, holder in ipairs(redis.call('HVALS', holders)) do
  if holder == replica then own = own + 1 end
end
-- One packed string: parsing a long reply item by item would cost the caller more than planning.
return cmsgpack.pack({
  redis.call('HKEYS', waiting), redis.call('HKEYS', running), replicas, time[1] + time[2] / 1e6, joined, own
})

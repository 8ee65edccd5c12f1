-- Applies one process's changes, drops lapsed leases, and lists the buffer.
-- ARGV: channel, process id, lease in ms, then one MessagePack array: {removed ids, entries, renewed ids}.
-- An entry is {id, record, node}; a waiting ticket's node is empty.
local waiting, running, nodes, leases = unpack(KEYS)
local removed, entries, renewed = unpack(cmsgpack.unpack(ARGV[4]))
local time = redis.call('TIME')
local now_ms = time[1] * 1000 + math.floor(time[2] / 1000)
local until_ms = now_ms + ARGV[3]

local function forget(ids)
  for _, id in ipairs(ids) do
    redis.call('HDEL', waiting, id)
    redis.call('HDEL', running, id)
    redis.call('HDEL', nodes, id)
    redis.call('ZREM', leases, id)
  end
end

forget(removed)
for _, entry in ipairs(entries) do
  local id, record, node = unpack(entry)
  -- A call whose reply was lost is made again, and must not put a started ticket back in the queue.
  if redis.call('ZADD', leases, until_ms, id) == 1 then
    redis.call('HSET', node == '' and waiting or running, id, record)
    if node ~= '' then redis.call('HSET', nodes, id, node) end
  end
end
for _, id in ipairs(renewed) do
  redis.call('ZADD', leases, 'XX', until_ms, id)
end
local lapsed = redis.call('ZRANGEBYSCORE', leases, '-inf', now_ms)
forget(lapsed)

if #removed + #entries + #lapsed > 0 then
  redis.call('PUBLISH', ARGV[1], ARGV[2])
end
-- One packed string: parsing a long reply item by item would cost the caller more than planning.
return cmsgpack.pack({redis.call('HKEYS', waiting), redis.call('HKEYS', running)})

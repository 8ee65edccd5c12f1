"""Three real replicas under load, while one is frozen, Redis is restarted and one is killed."""

import asyncio
import itertools
import signal
from collections import Counter
from contextlib import asynccontextmanager

import httpx
import pytest
from redis.asyncio import Redis

from lmedge_config.schema import LearningSettings, NodeSettings, Settings
from lmedge_lab import devices
from lmedge_lab.benchmarks.deployment import faster, serving
from lmedge_lab.standin import Hold
from tests.rig import until, user

TAG = "llama3.2:3b"
LEASES = "{lmedge}:v1:leases"


class Replicas:
    def __init__(self, holders, nodes, http, redis):
        self.servers, self.nodes, self.http = list(holders), nodes, http
        self._holders, self._redis = holders, redis
        self.answered = Counter()
        self._numbers = itertools.count()

    async def ask(self, server):
        body = {"model": TAG, "messages": user(f"Question {next(self._numbers)}"), "stream": True}
        reply = await self.http.post(f"{server.url}/v1/chat/completions", json=body)
        assert reply.text.endswith("data: [DONE]\n\n"), reply.text
        self.answered[server.url] += 1

    async def until_status(self, servers, **wanted):
        async def holds():
            statuses = [(await self.http.get(f"{server.url}/lmedge/v1/status")).json() for server in servers]
            await asyncio.sleep(0.05)
            return all(wanted.items() <= status.items() for status in statuses)

        await until(holds)

    async def until_answered(self, servers, more=5):
        before = self.answered.copy()
        await until(lambda: all(self.answered[server.url] >= before[server.url] + more for server in servers))

    @asynccontextmanager
    async def under_load(self, servers):
        stopping = False

        async def client(server):
            while not stopping:
                await self.ask(server)

        async with asyncio.TaskGroup() as clients:
            for server in [*servers, *servers]:
                clients.create_task(client(server))
            yield
            stopping = True

    async def hold_a_slot(self, server):
        """Only while nothing else is being asked."""
        hold = Hold(1)
        for node in self.nodes:
            node.script(hold)
        asking = asyncio.create_task(self.ask(server))
        await hold.reached.wait()
        for node in self.nodes:
            node.pending.clear()
        return hold, asking

    async def end_leases(self, *servers):
        await self._redis.zadd(LEASES, {self._holders[server]: 0 for server in servers}, xx=True)

    @property
    def peaks(self):
        return [node.peak_connected for node in self.nodes]


@pytest.fixture
async def replicas(node, stack, redis_server, tmp_path):
    nodes = [await node(TAG, device=faster(devices.RTX_3060, 20)) for _ in range(2)]
    listed = tuple(NodeSettings(each.url, name) for each, name in zip(nodes, "ab", strict=True))
    holders, redis = {}, await stack.enter_async_context(Redis(port=redis_server.port))
    for name in ("one", "two", "three"):
        (folder := tmp_path / name).mkdir()
        # A probe of the second node would take the hold that is meant for a chat.
        no_probes = LearningSettings(probe_s=0)
        settings = Settings(listed, port=0, data_dir=str(folder), redis=redis_server.patient_url, learning=no_probes)
        server = await stack.enter_async_context(serving(settings, folder))
        [holders[server]] = set(await redis.zrange(LEASES, 0, -1)) - set(holders.values())
    http = await stack.enter_async_context(httpx.AsyncClient(trust_env=False, verify=False, timeout=60))
    cluster, servers = Replicas(holders, nodes, http, redis), list(holders)
    await cluster.until_status(servers, replicas=3, ready=True)
    yield cluster
    assert not [server for server in servers if "Traceback" in server.log.read_text()]


async def test_a_frozen_replica_and_a_killed_one_give_way_and_a_long_answer_does_not(replicas):
    steady, frozen, killed = replicas.servers
    long_hold, long_answer = await replicas.hold_a_slot(steady)
    _, doomed = await replicas.hold_a_slot(killed)
    queued = [asyncio.create_task(replicas.ask(frozen)) for _ in range(3)]
    await replicas.until_status(replicas.servers, running=2, waiting=3)
    frozen.process.send_signal(signal.SIGSTOP)
    try:
        killed.process.kill()
        with pytest.raises(httpx.TransportError):
            await doomed
        await replicas.end_leases(frozen, killed)
        async with replicas.under_load([steady]):
            await replicas.until_answered([steady])
            await replicas.until_status([steady], replicas=1)
            frozen.process.send_signal(signal.SIGCONT)
            await replicas.until_status([steady], replicas=2)
            await replicas.until_answered([steady])
        await asyncio.gather(*queued)
    finally:
        frozen.process.send_signal(signal.SIGCONT)
    await replicas.until_status([steady, frozen], running=1, waiting=0, replicas=2, degraded=False)
    long_hold.release()
    await long_answer
    assert replicas.peaks == [1, 1]


async def test_no_request_fails_while_redis_restarts_and_running_work_is_counted_again(replicas, redis_server):
    servers = replicas.servers
    hold, long_answer = await replicas.hold_a_slot(servers[0])
    async with replicas.under_load(servers):
        await replicas.until_answered(servers)
    assert replicas.peaks == [1, 1]
    hold.release()
    await long_answer

    async with replicas.under_load(servers):
        await replicas.until_answered(servers)
        await asyncio.to_thread(redis_server.stop)
        await replicas.until_status(servers, degraded=True)
        await replicas.until_answered(servers)
    assert "lmedge_buffer_up 0.0" in (await replicas.http.get(f"{servers[0].url}/metrics")).text
    hold, long_answer = await replicas.hold_a_slot(servers[0])
    await asyncio.to_thread(redis_server.start)
    await replicas.until_status(servers, degraded=False, replicas=3, running=1, faults=[])

    for node in replicas.nodes:
        node.peak_connected = 1
    async with replicas.under_load(servers):
        await replicas.until_answered(servers)
    hold.release()
    await long_answer
    assert replicas.peaks == [1, 1]
    await replicas.until_status(servers, running=0, waiting=0)

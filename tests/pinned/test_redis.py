"""What replicas of different releases read from each other."""

import asyncio
import subprocess
import sys
from pathlib import Path
from typing import get_args

import httpx
import msgspec
import pytest
from redis.asyncio import Redis

from lmedge_config.schema import Settings
from lmedge_lab import devices
from lmedge_lab.benchmarks.deployment import faster, serving
from lmedge_lab.standin import Fault
from lmedge_proxy.messages import ReplicaMessage
from lmedge_router.ticket import Placement, Ticket
from tests.programs import lacking
from tests.queueing import held
from tests.rig import Rig, until

ROOT, RELEASE = Path(__file__).parents[2], "13d2adb"
TAG, EMBEDDER = "llama3.2:3b", "nomic-embed-text:latest"
TICKET, PLACEMENT, *MESSAGES = Path(__file__).with_name("redis_records.jsonl").read_bytes().splitlines()


def without_additions(written, pinned):
    """A record may gain fields, which the release passes over."""
    if isinstance(written, dict) and isinstance(pinned, dict):
        return {key: without_additions(value, pinned[key]) for key, value in written.items() if key in pinned}
    return written


def test_each_record_is_read_and_written_again_unchanged():
    for text, kind in ((TICKET, Ticket), (PLACEMENT, Placement), *((text, ReplicaMessage) for text in MESSAGES)):
        written = msgspec.json.decode(msgspec.json.encode(msgspec.json.decode(text, type=kind)))
        assert msgspec.json.encode(without_additions(written, msgspec.json.decode(text))) == text
    assert {type(msgspec.json.decode(text, type=ReplicaMessage)) for text in MESSAGES} == set(get_args(ReplicaMessage))


async def test_the_keys(redis_server, node, proxy, stack):
    key = {"name": "ann", "key": "ann-0123456789abcdef", "admin": True, "concurrency": 9, "requests_per_minute": 1}
    rig = await proxy(await node(TAG), redis=redis_server.patient_url, keys=[key])
    redis = await stack.enter_async_context(Redis(port=redis_server.port, decode_responses=True))
    answer, hold = await held(rig.node, rig.post(headers={"x-api-key": key["key"]}))
    names = ("allowance:ann", "embedding:leases", "findings", "holders", "leases", "nodes", "running", "under_way:ann")
    await until(lambda: redis.exists("{lmedge}:v1:findings"))
    assert set(await redis.keys()) - {"{lmedge}:v1:probe"} == {f"{{lmedge}}:v1:{name}" for name in names}
    [(_, entry)] = await redis.xrange("{lmedge}:v1:findings", count=1)
    assert list(entry) == ["replica", "number", "held_ms", "finding"]
    hold.release()
    await answer


async def found(rig, path):
    return (await rig.http.get(path)).is_success


@pytest.fixture
def release(tmp_path):
    """The folder of the release's packages, installed from this repository's history."""
    if subprocess.run(["git", "cat-file", "-e", f"{RELEASE}^{{commit}}"], cwd=ROOT, capture_output=True).returncode:
        lacking(f"the commit {RELEASE}")
    source, packages = tmp_path / "source", tmp_path / "release"
    subprocess.run(["git", "clone", "-q", "--no-checkout", ROOT, source], check=True)
    subprocess.run(["git", "checkout", "-q", RELEASE], cwd=source, check=True)
    install = ["install", "-q", "--no-deps", "--no-index", "--no-build-isolation", "--no-compile"]
    subprocess.run([sys.executable, "-m", "pip", *install, "--target", packages, source], check=True)
    return packages


@pytest.mark.skipif(sys.version_info >= (3, 15), reason="the release cannot open its registry on this Python")
async def test_a_replica_of_the_release_and_one_of_this_code_share_the_slots(
    redis_server, node, stack, release, tmp_path, monkeypatch
):
    nodes = [await node(TAG, EMBEDDER, device=faster(devices.RTX_3060, 50)) for _ in range(2)]
    listed = tuple({"url": each.url, "name": name} for each, name in zip(nodes, "ab", strict=True))
    servers, rigs = [], []
    for name in ("new", "old"):
        (folder := tmp_path / name).mkdir()
        if name == "old":
            monkeypatch.setenv("PYTHONPATH", str(release), prepend=":")
        settings = Settings(listed, port=0, data_dir=str(folder), redis=redis_server.patient_url)
        # The release refuses settings that it does not know, so the file has only these.
        written = {key: getattr(settings, key) for key in ("nodes", "port", "data_dir", "redis")}
        servers.append(await stack.enter_async_context(serving(written, folder)))
        http = httpx.AsyncClient(base_url=servers[-1].url, trust_env=False, verify=False, timeout=60)
        rigs.append(Rig(servers[-1].url, nodes, None, await stack.enter_async_context(http)))
    new, old = rigs
    # Only the new code has this route, which shows that the other replica does run the release.
    assert [(await rig.http.get("/lmedge/v1/models")).status_code for rig in rigs] == [200, 404]
    await old.until_status(replicas=2)

    replies = await asyncio.gather(*(rig.post(stream=bool(i % 2)) for i in range(20) for rig in rigs))
    assert {reply.status_code for reply in replies} == {200}
    assert [each.peak_connected for each in nodes] == [1, 1]

    for i, (failing, listening, name) in enumerate(((new, old, "a"), (old, new, "b"))):
        nodes[i].script(*[Fault("status")] * 9)
        failed = await failing.post(lmedge={"node": name})
        # The trace follows the messages about the breaker, so by then the other replica has read those too.
        path = f"/lmedge/v1/traces/{failed.headers['x-request-id']}"
        await until(lambda listening=listening, path=path: found(listening, path))
        assert (await listening.get(path))["error"]["node"] == name
    logs = "".join(server.log.read_text() for server in servers)
    assert [sign for sign in ("Traceback", "cannot be read", "could not be used") if sign in logs] == []

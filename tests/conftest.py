import contextlib
import copy
import gc
import os
import time
from functools import partialmethod
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import HealthCheck, settings
from litestar import Litestar

from lmedge_lab.devices import INSTANT
from lmedge_lab.standin import StandIn
from lmedge_router.buffer.in_redis import RedisBuffer
from tests.cli.forks import Forks
from tests.clock import without_pauses
from tests.redis_servers import RedisServer
from tests.rig import running_rig

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--prompts", help="a .jsonl.gz file of prompts for the main job, in place of generated ones")
    parser.addoption("--lmedge", help="the lmedge executable to test, in place of this environment's")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Importing the SDKs makes many objects and little garbage, so the collector would only walk them in vain."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.enable()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup():
    """A collection of all that the suite has imported and kept takes over a second, and trips a test's time limits."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _no_settings_of_the_users(monkeypatch, tmp_path):
    for name in list(os.environ):
        if name == "OLLAMA_HOST" or (name.startswith("LMEDGE_") and name != "LMEDGE_TEST_OLLAMA"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session", autouse=True)
def _routes_compiled_once():
    """Litestar takes longer to compile the routes than most tests take to run. Only the state differs between apps."""
    compiled = []

    def litestar(routes, *, state, **options):
        if not compiled or compiled[0] != (routes, options):
            compiled[:] = (routes, options), Litestar(routes, **options)
        own = copy.copy(compiled[1])
        own.state = state
        return own

    with mock.patch("lmedge_proxy.api.app.Litestar", litestar):
        yield


@pytest.fixture(scope="session")
def forks(tmp_path_factory):
    with contextlib.closing(Forks(tmp_path_factory.mktemp("forks"))) as server:
        yield server


@pytest.fixture
async def steady_clock(monkeypatch):
    """For a test that a pause of a second or two would upset, as by ending a short time limit."""
    # LMEdge looks for pauses on another clock, and learns nothing from a request that had one.
    monkeypatch.setattr("lmedge_proxy.backends.pauses._clock_s", lambda: time.monotonic())
    with without_pauses():
        yield


@pytest.fixture
def redis_server(tmp_path_factory, monkeypatch):
    """A real server, which a test may stop and start again on the same port. Its replicas have long leases."""
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).with_name("long_leases")), prepend=os.pathsep)
    monkeypatch.setattr(RedisBuffer, "__init__", partialmethod(RedisBuffer.__init__, lease_s=600))
    server = RedisServer(tmp_path_factory.mktemp("redis"))
    try:
        server.start()
        yield server
    finally:
        server.stop()


@pytest.fixture(params=["in-process", "redis"])
def redis_url(request):
    """Runs a test once with each buffer."""
    if request.param == "redis":
        return request.getfixturevalue("redis_server").patient_url
    return None


@pytest.fixture
async def stack():
    async with contextlib.AsyncExitStack() as running:
        yield running


@pytest.fixture
def node(stack):
    async def start(*tags, device=INSTANT, **options):
        return await stack.enter_async_context(StandIn(device, tags, exact_timings=True, **options))

    return start


@pytest.fixture
def proxy(stack, tmp_path):
    async def start(*nodes, **settings):
        return await stack.enter_async_context(running_rig(tmp_path, nodes, settings))

    return start


@pytest.fixture
async def rig(node, proxy):
    """One node that has a tag of each ability."""
    return await proxy(await node("llama3.2:3b", "gemma2:2b", "gemma3:4b", "qwen3:4b", "nomic-embed-text:latest"))

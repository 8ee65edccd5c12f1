"""What keeps the command quick to start and small, checked by what it imports rather than by a clock."""

import httpx
import pytest

from lmedge_proxy.nodes.discovery import poll_interval_s


def imported(log):
    return {line.rpartition("|")[2].strip() for line in log.splitlines() if line.startswith("import time:")}


async def test_help_loads_nothing_of_the_server(lmedge, monkeypatch):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    code, output = await lmedge.run("--help")
    assert (code, "typer" in imported(output)) == (0, True)
    assert not imported(output) & {"rich", "numpy", "litestar", "aiohttp", "httpx", "asyncio"}


async def test_serving_a_chat_loads_no_library_that_it_does_not_use(lmedge, node, monkeypatch, tmp_path):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    server = await lmedge.start("serve", "--node", (await node("llama3.2:3b")).url)
    async with httpx.AsyncClient(trust_env=False, timeout=30) as client:
        chat = {"model": "auto", "messages": [{"role": "user", "content": "Say hello."}], "max_tokens": 2}
        assert (await client.post(f"{server.url}/v1/chat/completions", json=chat)).status_code == 200
    modules = imported((tmp_path / "server.log").read_text())
    assert "tiktoken" in modules
    assert "lmedge_lab.profiler.run" not in modules
    assert not modules & {"nltk", "scipy", "pydantic.v1.main", "httpx", "redis", "xgboost", "lightgbm", "pulp"}


@pytest.mark.parametrize(("nodes", "interval_s"), [(1, 3), (55, 3), (150, 3), (550, 11)])
def test_only_a_very_large_cluster_is_polled_less_often(nodes, interval_s):
    assert poll_interval_s(3, nodes) == pytest.approx(interval_s)

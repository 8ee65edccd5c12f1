"""Who used what."""

import csv
import io
import time
from contextlib import closing

import pytest

from lmedge_config.schema import RegistrySettings
from lmedge_lab.standin import Fault
from lmedge_proxy.registry import usage
from lmedge_proxy.registry.store import TraceStore
from lmedge_proxy.registry.trace import Observations, Trace
from tests.rig import until

TAG, EMBEDDER, USAGE = "llama3.2:3b", "nomic-embed-text:latest", "/lmedge/v1/usage"
KEYS = [{"name": "me", "key": "mine", "admin": True}, {"name": "kid", "key": "theirs"}]


async def rows(rig, by, **query):
    return {row.pop(by): row for row in (await rig.get(USAGE, by=by, **query))["data"]}


def trace(number, created, **fields):
    seen = Observations(wait_s=0.5, time_s=2.0, prompt_tokens=3, response_tokens=5)
    return Trace(f"req_{number:024x}", created, "openai", **{"outcome": "ok", "observations": seen, **fields})


async def test_the_sums_are_what_the_clients_were_told(node, proxy):
    rig = await proxy(await node(TAG, EMBEDDER), await node(TAG, EMBEDDER), keys=KEYS)
    rig.http.headers["x-api-key"] = "mine"
    kid = {"x-api-key": "theirs"}
    plain, choices = (await rig.post()).json()["usage"], (await rig.post(headers=kid, n=3)).json()["usage"]
    batch = await rig.post("/v1/embeddings", kid, model=EMBEDDER, input=["word " * 100] * 300)
    assert (await rig.post(headers=kid, model="missing")).status_code == 404
    await rig.post("/api/chat", messages=[])

    by_key, by_model, by_node = [await rows(rig, by) for by in ("key", "model", "node")]
    assert {name: (row["requests"], row["errors"]) for name, row in by_key.items()} == {"kid": (3, 1), "me": (1, 0)}
    assert by_key["me"]["prompt_tokens"] == plain["prompt_tokens"]
    assert by_model[TAG]["response_tokens"] == plain["completion_tokens"] + choices["completion_tokens"]
    assert max(each["batch"].get("pieces", 0) for each in await rig.traces() if each["batch"]) > 1
    assert (by_model[EMBEDDER]["requests"], by_model[EMBEDDER]["prompt_tokens"]) == (
        1,
        batch.json()["usage"]["prompt_tokens"],
    )
    [own] = [each["observations"] for each in await rig.traces() if (each["owner"], each["source"]) == ("me", "live")]
    assert (by_key["me"]["node_s"], by_key["me"]["wait_s"]) == (round(own["time_s"], 3), round(own["wait_s"], 3))
    assert (sum(row["requests"] for row in by_node.values()), by_node[None]["errors"]) == (4, 1)

    rig.http.headers["x-api-key"] = "theirs"
    assert await rows(rig, "key") == {"kid": by_key["kid"]}
    assert (await rows(rig, "model"))[TAG]["requests"] == 1


async def test_a_nodes_failure_is_an_error(rig):
    rig.node.script(*[Fault("status")] * 9)
    assert (await rig.post()).status_code == 502
    assert [(row["requests"], row["errors"]) for row in (await rows(rig, "key")).values()] == [(1, 1)]


@pytest.mark.parametrize("stored", [False, True])
async def test_a_users_id_is_stored_only_if_asked(node, proxy, tmp_path, stored):
    rig = await proxy(await node(TAG, EMBEDDER), registry={"store_users": stored})
    await rig.post(user="=cmd|' /C calc'!A0")
    await rig.post("/api/chat", {"x-openwebui-user-id": "webui-7"}, stream=False)
    await rig.post("/v1/embeddings", {"x-openwebui-user-id": "webui-7"}, model=EMBEDDER, input="Hi")
    table = list(csv.DictReader(io.StringIO((await rig.http.get(USAGE, params={"by": "user", "format": "csv"})).text)))
    expected = [("webui-7", "2"), ("'=cmd|' /C calc'!A0", "1")] if stored else [("", "3")]
    assert [(row["user"], row["requests"]) for row in table] == expected
    assert any(b"webui-7" in each.read_bytes() for each in (tmp_path / "data").glob("registry*")) == stored


async def test_totals_outlast_pruning_and_a_restart(node, started):
    ollama, began = await node(TAG), time.time() - 1
    async with started(ollama, registry={"max_traces": 2}) as rig:
        for _ in range(6):
            await rig.chat()
    async with started(ollama, registry={"max_traces": 2}) as rig:
        assert len(await rig.traces()) == 2
        assert (await rows(rig, "model", since=began))[TAG]["requests"] == 6
        assert await rows(rig, "model", until="1h") == {}


async def test_each_replica_has_the_whole_count(node, replica):
    ollama = await node(TAG)
    replicas = [await replica(folder, ollama, registry={"max_traces": 1}) for folder in ("one", "one", "two")]
    for each in replicas * 2:
        await each.chat()

    async def all_agree():
        return [(await rows(each, "model"))[TAG]["requests"] for each in replicas] == [6, 6, 6]

    await until(all_agree)


@pytest.mark.parametrize(
    ("query", "cause"),
    [({"by": "team"}, "by"), ({"since": "yesterday"}, "ISO date"), ({"since": "1h", "until": "2h"}, "before since")],
)
async def test_a_bad_query_names_its_cause(rig, query, cause):
    reply = await rig.http.get(USAGE, params=query)
    assert (reply.status_code, cause in reply.json()["error"]["message"]) == (400, True)


def test_old_rows_are_folded_into_hours_and_no_total_moves(tmp_path, monkeypatch):
    monkeypatch.setattr(usage, "_MOST_ROWS", 10)
    monkeypatch.setattr(usage, "_FOLDED_AT_ONCE", 5)
    with closing(TraceStore(tmp_path)) as store:
        store.add([trace(i, 7_200 + 100 * i, owner="ab"[i % 2]) for i in range(100)])
        queries = [usage.UsageQuery("key", *span) for span in ((None, None), (7_200, 10_800), (16_500, 16_800))]
        before = [store.usage(query) for query in queries]
        store.prune(RegistrySettings(max_traces=1), 0)
        store.add([trace(98, 17_000, owner="a")])
        assert [store.usage(query) for query in queries] == before
        with store.snapshot() as db:
            assert [len(db.execute(f"SELECT * FROM {name}").fetchall()) for name in ("usage", "usage_by_hour")] == [
                10,
                6,
            ]
    expected = {"key": "a", "requests": 50, "errors": 0, "prompt_tokens": 150, "response_tokens": 250}
    assert before[0][0] == expected | {"node_s": 100.0, "wait_s": 25.0}
    assert [[row["requests"] for row in each] for each in before[1:]] == [[18, 18], [2, 1]]


def test_imports_and_lmedges_own_requests_are_no_usage(tmp_path):
    probe = Trace("req_probe", 1, "probe", source="profile", outcome="ok")
    with closing(TraceStore(tmp_path)) as store:
        store.add([probe, trace(1, 1, source="import"), trace(2, 1, source="load"), trace(3, 1, source="cache")])
        assert [row["requests"] for row in store.usage(usage.UsageQuery())] == [1]

"""From traces back to predictions, in a running proxy."""

import asyncio
import contextlib
import os
from dataclasses import replace

import pytest

from lmedge.commands.train import run_train
from lmedge_config.schema import Routing
from lmedge_lab import devices
from lmedge_lab.catalog import CATALOG
from lmedge_lab.evaluation.synthetic import HARD_WORD, synthetic_traces
from lmedge_lab.standin import Answer, Hold
from lmedge_proxy.registry.store import TraceStore
from tests.rig import HARD, running_rig, until

pytestmark = pytest.mark.usefixtures("steady_clock")

TAGS = ("llama3.2:3b", "llama3.1:8b")
QUICK = replace(devices.RTX_3060, load_gb_s=50)
QUESTION = "what is the bake of 12 and how many of the dosa is 300 to the lemo of the mavi and the pato?"


def add_traces(folder, traces):
    with contextlib.closing(TraceStore(folder / "data")) as store:
        store.add(traces)


async def predicted(rig, prompt=HARD, model="llama3.1:8b"):
    return (await rig.explain(prompt, model))["candidates"][0]["predictions"]


async def label(rig, reply, correct):
    return await rig.http.post("/lmedge/v1/feedback", json={"id": reply.id, "correct": correct})


async def test_feedback_labels_the_trace_and_moves_the_choice(node, proxy):
    rig = await proxy(await node(*TAGS))
    assert (await rig.explain(HARD, "auto:best"))["chosen"]["model"] == "llama3.1:8b"
    for i in range(8):
        for model in TAGS:
            reply = await rig.chat(f"What is {i} * 17?", model)
            assert (await label(rig, reply, model == "llama3.2:3b")).json()["id"] == reply._request_id
    assert [trace["correct"] for trace in await rig.traces(limit=2)] == [False, True]
    assert (await rig.explain(HARD, "auto:best"))["chosen"]["model"] == "llama3.2:3b"
    before = await predicted(rig)
    await label(rig, reply, False)
    assert await predicted(rig) == before, "the same label was counted twice"


@pytest.mark.parametrize("by_import", [False, True])
async def test_a_label_that_is_corrected_counts_only_as_corrected(node, proxy, tmp_path, by_import):
    rig = await proxy(await node(*TAGS))
    reply = await rig.chat(HARD, "llama3.1:8b")
    await label(rig, reply, True)
    right = (await predicted(rig))["accuracy"]

    async def relabel(correct, check):
        if by_import:
            with contextlib.closing(TraceStore(tmp_path / "data")) as store:
                store.label(reply.id, correct)
        else:
            await label(rig, reply, correct)

        async def holds():
            return check((await predicted(rig))["accuracy"])

        return await until(holds)

    assert await relabel(False, lambda accuracy: accuracy < 0.6 * right)
    assert await relabel(True, lambda accuracy: accuracy == right)


async def test_a_label_on_a_trace_that_a_model_has_passed_survives_a_restart(node, tmp_path):
    ollama, settings = await node(*TAGS), {"learning": {"retrain_traces": 0}}
    add_traces(tmp_path, synthetic_traces({"a": TAGS}, 1_000, 400))
    async with running_rig(tmp_path, [ollama], settings) as rig:
        replies = [await rig.chat(f"What is {i} * 17?", "llama3.1:8b") for i in range(10)]
        await rig.traces()
        await asyncio.to_thread(run_train, tmp_path / "data", None, as_json=True, routing=Routing())
        await rig.until_status(lambda status: len(status["trained"]) == 5)
        before = (await predicted(rig))["accuracy"]
        for reply in replies:
            await label(rig, reply, False)
        after = (await predicted(rig))["accuracy"]
    async with running_rig(tmp_path, [ollama], settings) as rig:
        assert (await predicted(rig))["accuracy"] == after < 0.7 * before


async def test_feedback_that_cannot_be_taken(rig):
    refused = (await rig.post(n=129)).headers["x-request-id"]
    bodies = [
        {"id": "nope", "correct": True},
        {"id": refused, "correct": True},
        {"id": refused},
        {"id": refused, "correct": "so-so"},
    ]
    assert [(await rig.http.post("/lmedge/v1/feedback", json=body)).status_code for body in bodies] == [
        404,
        400,
        400,
        400,
    ]


async def test_estimates_survive_a_restart_but_not_a_new_digest(node, tmp_path):
    ollama = await node("llama3.1:8b", device=QUICK, time_scale=0.02)

    async def after_restart():
        async with running_rig(tmp_path, [ollama], {}) as rig:
            return await predicted(rig), (await rig.status())["nodes"][0]["decode_gb_s"]

    async with running_rig(tmp_path, [ollama], {}) as rig:
        fresh = await predicted(rig)
        for i in range(6):
            ollama.script(Answer("word " * 10))
            await label(rig, await rig.chat(f"What is {i} * 17?", "llama3.1:8b"), False)
        learned = await predicted(rig), (await rig.status())["nodes"][0]["decode_gb_s"]
        assert (await rig.traces())[0]["observations"]["memory_bytes"] == learned[0]["memory_bytes"]
    assert learned[0]["accuracy"] < 0.8 * fresh["accuracy"]
    assert learned[0]["response_tokens"] < 0.3 * fresh["response_tokens"]
    assert await after_restart() == learned

    ollama.install(replace(CATALOG["llama3.1:8b"], weights="pulled again"))
    again, speed = await after_restart()
    assert speed is None
    assert again["response_tokens"] > 1.3 * learned[0]["response_tokens"]


async def test_an_import_is_learned_from_while_serving(node, proxy, tmp_path):
    rig = await proxy(await node(*TAGS))
    add_traces(tmp_path, synthetic_traces({"a": TAGS}, 60, 60))
    await rig.until_status(lambda status: status["nodes"][0]["decode_gb_s"])
    assert 15 < (await rig.status())["nodes"][0]["decode_gb_s"] < 40
    assert 2 < (await predicted(rig))["compute_cores"] < 3.9


@pytest.fixture
def usual_priority(tmp_path, monkeypatch):
    """Training lowers its priority, and so gets almost no time on a busy machine. Here it only notes that it would."""
    (site := tmp_path / "site").mkdir()
    (site / "sitecustomize.py").write_text("import os, pathlib\nos.nice = lambda _: pathlib.Path('lowered').touch()\n")
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)


@pytest.mark.usefixtures("usual_priority")
async def test_the_server_retrains_by_itself_and_falls_back_from_a_damaged_model(node, proxy, tmp_path, caplog):
    rig = await proxy(await node(*TAGS), timeouts={"token_gap_s": 600})
    hold = Hold(after_lines=1)
    rig.node.script(hold)
    streaming = asyncio.create_task(rig.chunks())
    add_traces(tmp_path, synthetic_traces({"a": TAGS}, 1_000, 400))
    await rig.until_status(lambda status: len(status["trained"]) == 5, limit_s=100)
    assert (tmp_path / "lowered").exists()
    easy, hard = await predicted(rig, QUESTION), await predicted(rig, f"{HARD_WORD} {QUESTION}")
    assert easy["accuracy"] > hard["accuracy"] + 0.2
    assert easy["time_s"] < hard["time_s"] / 2
    hold.release()
    assert (await streaming)[-1].choices[0].finish_reason == "stop"

    (tmp_path / "data/models/accuracy.json").write_text("{")
    await rig.until_status(lambda status: "accuracy" not in status["trained"])
    assert "accuracy.json is damaged" in (await rig.status())["faults"][0]
    assert "accuracy.json is damaged" in caplog.text
    assert (await rig.post(model="auto")).status_code == 200


@pytest.fixture
async def slowed(node, proxy):
    """Node a was the faster, then slowed down and lost the traffic to b."""
    fast, steady = [await node("llama3.2:3b", device=QUICK, time_scale=scale) for scale in (0.02, 0.12)]
    rig = await proxy(fast, steady, learning={"probe_s": 0.1})
    for name in "aaaab":
        await rig.post(lmedge={"node": name})
    fast.time_scale = 0.5
    assert "b" in [(await rig.chat(f"Hello {i}")).lmedge["node"] for i in range(5)]
    return rig


async def test_a_node_that_recovers_is_noticed_though_it_gets_no_traffic(slowed):
    slowed.node.time_scale = 0.01

    async def preferred():
        return (await slowed.explain("Hello"))["chosen"]["node"] == "a"

    await until(preferred)
    assert ("probe", "profile") in [(trace["dialect"], trace["source"]) for trace in await slowed.traces(node="a")]


async def test_a_probe_gives_way_to_a_user(slowed):
    hold = Hold()
    slowed.node.script(hold)
    await hold.reached.wait()
    assert (await slowed.post(lmedge={"node": "a"}, max_tokens=2)).status_code == 200
    assert slowed.node.cancelled == 1

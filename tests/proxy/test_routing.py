import asyncio
from dataclasses import replace

import openai
import pytest

from lmedge_lab import devices
from lmedge_lab.catalog import CATALOG
from lmedge_lab.standin import Hold
from tests.rig import HARD, until, user

pytestmark = pytest.mark.usefixtures("steady_clock")

SIZES = ("llama3.2:1b", "llama3.2:3b", "llama3.1:8b")


async def test_the_prompt_and_theta_decide_the_tag(node, proxy):
    rig = await proxy(await node(*SIZES))

    async def chosen(*arguments, **fields):
        return (await rig.explain(*arguments, **fields))["chosen"]["model"]

    assert await chosen("hi") == "llama3.2:1b"
    assert await chosen("hi", "auto:best") == "llama3.1:8b"
    assert await chosen(HARD) == await chosen(HARD, "gpt-4o") == "llama3.1:8b"
    assert await chosen(HARD, "auto:fast") == await chosen(HARD, "auto/llama3.2") == "llama3.2:3b"
    assert await chosen(HARD, "auto:best", headers={"x-lmedge-theta": "1"}) == "llama3.2:1b"
    assert await chosen(HARD, headers={"x-lmedge-theta": "1"}, lmedge={"theta": 0}) == "llama3.1:8b"
    assert not rig.node.requests
    assert await rig.traces() == []
    assert (await rig.chat(HARD, model="auto")).model == "llama3.1:8b"


async def test_explain_gives_every_candidate_its_predictions_cost_and_reason(node, proxy):
    rig = await proxy((await node(*SIZES), {"bandwidth_mbps": 1}), (await node("llama3.1:8b"), {"memory_gb": 4}))
    found = await rig.explain(HARD)
    assert (found["chosen"], found["features"]["kind"]) == ({"node": "a", "model": "llama3.1:8b"}, "maths")
    reasons = {(c["model"], c["node"]): c["rejected"] for c in found["candidates"]}
    assert reasons.pop(("llama3.1:8b", "a")) is None
    assert "GB of memory" in reasons.pop(("llama3.1:8b", "b"))
    assert ["below the floor" in reason for reason in reasons.values()] == [True, True]
    predictions, cost = found["candidates"][0]["predictions"], found["candidates"][0]["cost"]
    assert set(predictions) == {"time_s", "accuracy", "compute_cores", "memory_bytes", "response_tokens"}
    assert min(predictions.values()) > 0
    assert cost.pop("total_s") == pytest.approx(sum(cost.values()))
    assert [part for part, seconds in cost.items() if seconds] == ["load_s", "prefill_s", "decode_s", "network_s"]


async def test_the_faster_node_gets_the_work_once_both_are_measured(node, proxy):
    slow, fast = [await node("llama3.2:3b", device=d, time_scale=0.02) for d in (devices.PI_5, devices.RTX_3060)]
    rig = await proxy(slow, fast)
    await asyncio.gather(rig.chat(), rig.chat())
    assert {(await rig.chat(f"Hello {i}")).lmedge["node"] for i in range(5)} == {"b"}


async def test_a_running_streams_pace_corrects_the_guess(node, proxy):
    rig = await proxy(await node("llama3.2:3b", device=replace(devices.PI_5, load_gb_s=100), time_scale=0.25))
    hold = Hold(after_lines=25)
    rig.node.script(hold)
    request = asyncio.create_task(rig.chat())
    await rig.until_status(lambda status: status["nodes"][0]["decode_gb_s"], running=1)
    assert (await rig.status())["nodes"][0]["decode_gb_s"] < 100
    request.cancel()


async def test_a_node_runs_as_many_requests_as_it_has_slots(node, proxy, redis_url):
    rig = await proxy(
        (await node("llama3.2:3b", device=replace(devices.INSTANT, slots=3)), {"slots": 2}), redis=redis_url
    )
    holds = [Hold(), Hold()]
    rig.node.script(*holds)
    requests = asyncio.gather(*(rig.chat() for _ in range(6)))
    await rig.until_status(running=2, waiting=4)
    [candidate] = (await rig.explain("hi"))["candidates"]
    assert (candidate["rejected"], candidate["blocked"]) == (None, "no slot is free")
    assert candidate["cost"]["wait_s"] > 0
    for hold in holds:
        await hold.reached.wait()
    for hold in holds:
        hold.release()
    await requests
    assert rig.node.peak_active == 2


async def test_background_work_goes_after_a_waiting_chat(rig):
    hold = Hold()
    rig.node.script(hold)
    title = "### Task:\nGenerate a concise title summarizing the chat."
    requests = []
    for prompt, priority in (("first", None), (title, None), ("hi", "background"), (HARD, None)):
        requests.append(asyncio.create_task(rig.post(messages=user(prompt), lmedge={"priority": priority})))
        await rig.until_status(waiting=len(requests) - 1, running=1)
    hold.release()
    await asyncio.gather(*requests)
    assert rig.node.requests[1]["messages"] == user(HARD)


async def test_a_deadline_that_cannot_be_met_is_refused_at_once(rig):
    error = (await rig.post(headers={"x-lmedge-deadline-s": "0.001"})).json()["error"]
    assert (error["code"], "expected in" in error["message"]) == ("deadline_unreachable", True)
    assert (await rig.post(lmedge={"deadline_s": 60})).status_code == 200


async def test_a_node_can_be_pinned(node, proxy):
    rig = await proxy(await node("llama3.2:3b"), (await node("llama3.2:3b"), {"name": "küche 東"}))
    reply = await rig.post(lmedge={"node": "küche 東"})
    assert (reply.json()["lmedge"]["node"], reply.headers["x-lmedge-node"]) == ("küche 東", "k%C3%BCche %E6%9D%B1")


async def test_models(node, proxy):
    slashed = replace(CATALOG["llama3.2:1b"], name="hf.co/Team/Model:Q8_0")
    cloud = replace(CATALOG["llama3.2:1b"], name="huge:120b-cloud")
    rig = await proxy(await node("llama3.2:1b", "llama3.2:3b"), await node("llama3.2:3b", slashed, cloud))
    listed = [model.id async for model in rig.sdk.models.list()]
    assert listed == [
        "auto",
        "auto:best",
        "auto:fast",
        "auto:batch",
        "auto/llama3.2",
        slashed.name,
        "llama3.2:1b",
        "llama3.2:3b",
    ]
    for name in listed:
        assert (await rig.sdk.models.retrieve(name)).id == (await rig.get(f"/v1/models/{name}"))["id"] == name
        assert (await rig.post(model=name)).status_code == 200
    assert (await rig.sdk.models.retrieve(slashed.name.lower())).id == slashed.name
    with pytest.raises(openai.NotFoundError):
        await rig.sdk.models.retrieve("nope/nothing")


async def test_capabilities_come_from_show_not_from_the_listing(node, proxy):
    rig = await proxy(await node(replace(CATALOG["qwen3:4b"], listed_capabilities=("completion",))))
    assert (await rig.post(model="auto", reasoning_effort="high")).status_code == 200


async def test_a_node_is_picked_up_when_it_appears_and_so_are_its_new_tags(node, proxy):
    late = await node("llama3.2:3b")
    await late.stop()
    rig = await proxy(late, discovery_s=0.02)
    assert [(await rig.http.get(path)).status_code for path in ("/healthz", "/readyz")] == [200, 503]
    reply = await rig.post(model="auto")
    assert (reply.status_code, "Node a cannot be reached" in reply.text) == (503, True)
    await late.start()
    await rig.until_status(ready=True)
    assert (await rig.http.get("/readyz")).status_code == 200
    late.install("gemma2:2b")
    await rig.until_status(lambda status: len(status["nodes"][0]["tags"]) == 2)
    assert (await rig.chat(model="gemma2:2b")).model == "gemma2:2b"


async def test_a_waiting_request_can_use_a_node_that_appears_with_another_tag(node, proxy):
    busy, late = await node("llama3.2:3b"), await node("llama3.1:8b")
    await late.stop()
    rig = await proxy(busy, late, discovery_s=0.02)
    hold = Hold()
    busy.script(hold)
    first = asyncio.create_task(rig.chat())
    await until(lambda: busy.active)
    waiting = asyncio.create_task(rig.chat(model="auto"))
    await rig.until_status(waiting=1)
    await late.start()
    assert (await waiting).lmedge["node"] == "b"
    hold.release()
    await first


async def test_a_node_that_never_answers_holds_up_no_other(node, proxy, stack):
    silent = await asyncio.start_server(lambda _, writer: stack.callback(writer.close), "127.0.0.1", 0)
    stack.callback(silent.close)
    rig = await proxy(f"127.0.0.1:{silent.sockets[0].getsockname()[1]}", await node("llama3.2:3b"))
    assert (await rig.chat(model="auto")).lmedge["node"] == "b"


async def test_a_reasoning_effort_restricts_auto_only_where_it_can_and_should(node, proxy):
    rig = await proxy(await node("llama3.2:1b", "qwen3:4b"))
    assert (await rig.chat("hi", "gpt-5", reasoning_effort="low")).model == "qwen3:4b"
    for model, effort in (("auto/llama3.2", "high"), ("llama3.2:1b", "minimal")):
        reply = await rig.chat("hi", model, reasoning_effort=effort)
        assert ("think" in rig.sent, "effort was dropped" in reply.lmedge["notes"][0]) == (False, True)


async def test_a_ticket_whose_candidates_run_out_is_refused_without_waiting_on(node, proxy):
    """The node turns out far slower than assumed, so the deadline that it was admitted under is lost."""
    slow = replace(devices.PI_5, load_gb_s=100)
    rig = await proxy(await node("llama3.2:3b", device=slow, time_scale=0.25), routing={"epoch_s": 0.05})
    rig.node.script(Hold(after_lines=25))
    first = asyncio.create_task(rig.chat())
    await rig.until_status(running=1)
    error = (await rig.post(messages=user(HARD), lmedge={"deadline_s": 9})).json()["error"]
    assert "cannot be met" in error["message"]
    first.cancel()

"""A node that has not been measured is priced by the priors, so these times do not depend on the machine."""

import asyncio
import math
from dataclasses import replace

import openai
import pytest

from lmedge_lab import devices
from tests.queueing import occupied, prompts, queued
from tests.rig import HARD, until, user

pytestmark = pytest.mark.usefixtures("steady_clock")

SMALL, TAG, LARGE = "llama3.2:1b", "llama3.2:3b", "llama3.1:8b"
# A link this thin makes every answer's predicted time long, while the stand-in still answers at once.
THIN = {"bandwidth_mbps": 0.00004}


async def times_s(rig, prompt, model="auto"):
    return {c["model"]: c["predictions"]["time_s"] for c in (await rig.explain(prompt, model))["candidates"]}


async def test_accuracy_is_lowered_for_a_deadline_only_if_allowed_and_only_as_far_as_needed(node, proxy):
    rig = await proxy((await node(LARGE), THIN), await node(SMALL, TAG))
    large_s = (await times_s(rig, HARD))[LARGE]

    async def ask(**preferences):
        return (await rig.post(model="auto", messages=user(HARD), lmedge=preferences)).json()

    for preferences in ({}, {"max_theta": 0.11}):
        assert (await ask(deadline_s=large_s / 2, **preferences))["error"]["code"] == "deadline_unreachable"
    lowered = await ask(deadline_s=large_s / 2, max_theta=1)
    note = "Accuracy was lowered beyond theta, within max_theta, to meet the deadline."
    assert (lowered["model"], lowered["lmedge"]["notes"]) == (TAG, [note])
    in_time = await ask(deadline_s=large_s * 10, max_theta=1)
    assert (in_time["model"], in_time["lmedge"].get("notes")) == (LARGE, None)


async def test_a_refusal_gives_the_expected_wait_and_the_sdk_does_not_retry(node, proxy):
    rig = await proxy((await node(TAG), THIN))
    time_s = (await times_s(rig, "Hello"))[TAG]
    async with occupied(rig):
        [candidate] = (await rig.explain("Hello"))["candidates"]
        late = {"deadline_s": time_s * 1.1}
        explained = await rig.explain("Hello", lmedge=late)
        with pytest.raises(openai.InternalServerError) as refused:
            await rig.sdk.with_options(max_retries=2).chat.completions.create(
                model=TAG, messages=user("Hello"), extra_body={"lmedge": late}
            )
        error, wait_s = refused.value, refused.value.body["expected_wait_s"]
        assert (error.code, wait_s) == ("deadline_unreachable", pytest.approx(candidate["cost"]["wait_s"], rel=0.5))
        assert int(error.response.headers["retry-after"]) in (math.ceil(wait_s), math.ceil(wait_s) + 1)
        assert (explained["chosen"], explained["refusal"].partition(":")[0]) == (None, "The deadline cannot be met")
        assert (len(await rig.traces()), prompts(rig.node)) == (1, ["first"])


async def test_of_a_burst_those_that_cannot_be_in_time_are_refused_without_waiting(node, proxy, redis_url):
    rig = await proxy((await node(TAG), THIN), redis=redis_url, routing={"epoch_s": 600})
    time_s = (await times_s(rig, "Hello"))[TAG]
    async with occupied(rig, "Hello"):
        burst = [asyncio.create_task(rig.post(lmedge={"deadline_s": 4.5 * time_s})) for _ in range(12)]
        await until(lambda: sum(request.done() for request in burst) >= 9)
        errors = [request.result().json()["error"] for request in burst if request.done()]
        assert [error["expected_wait_s"] for error in errors] == [pytest.approx(4 * time_s, rel=0.15)] * 9
    assert sorted(reply.status_code for reply in await asyncio.gather(*burst)) == [200] * 3 + [503] * 9


async def test_the_nearest_deadline_goes_first(rig):
    async with occupied(rig):
        requests = await queued(
            rig,
            rig.chat("hi"),
            *(rig.post(messages=user(f"{HARD} {s}"), lmedge={"deadline_s": s}) for s in (120, 60)),
        )
    await asyncio.gather(*requests)
    assert prompts(rig.node)[1:] == [f"{HARD} 60", f"{HARD} 120", "hi"]


async def test_a_request_still_waiting_at_its_deadline_is_refused_and_never_sent(node, proxy):
    rig = await proxy(await node(TAG, device=replace(devices.RTX_3060, load_gb_s=1e3), time_scale=0.01))
    await rig.chat()
    async with occupied(rig):
        reply = await rig.post(messages=user("late"), lmedge={"deadline_s": 0.3})
    assert (reply.json()["error"]["code"], reply.headers["x-should-retry"]) == ("deadline_unreachable", "false")
    assert prompts(rig.node) == ["Hello", "first"]

import asyncio
from dataclasses import replace

import pytest

from lmedge_lab.catalog import CATALOG
from lmedge_lab.standin import Answer, Fault
from tests.rig import TIDE, picture, user

pytestmark = pytest.mark.usefixtures("steady_clock")

ON = {"enabled": True}


async def generated(rig, **fields):
    """Whether the request reached the node."""
    before = len(rig.node.requests)
    await rig.post(**{"temperature": 0} | fields)
    return len(rig.node.requests) > before


async def test_it_is_off_unless_asked_for(rig):
    assert [await generated(rig), await generated(rig)] == [True, True]


async def test_a_repeat_is_answered_from_the_cache_in_either_form_and_traced(node, proxy):
    rig = await proxy(await node("llama3.2:3b"), cache=ON)
    rig.node.script(Answer("Checking.", tool_calls=[("tide", {"port": "Oslo"})]))
    first, second = [await rig.chat(temperature=0, tools=[TIDE]) for _ in range(2)]
    chunks = await rig.chunks(temperature=0, tools=[TIDE])
    assert len(rig.node.requests) == 1
    assert second.choices[0].message.content == "".join(c.choices[0].delta.content or "" for c in chunks) == "Checking."
    [call], [again] = (reply.choices[0].message.tool_calls for reply in (first, second))
    assert (call.function == again.function, call.id == again.id, first.id == second.id) == (True, False, False)
    assert (second.usage, second.lmedge["cached"], "cached" in first.lmedge) == (first.usage, True, False)
    assert [trace["source"] for trace in await rig.traces(outcome="ok")] == ["cache", "cache", "live"]


async def test_only_an_identical_deterministic_request_of_the_same_key_is_a_repeat(node, proxy):
    keys = [{"name": name, "key": name} for name in ("one", "two")]
    rig = await proxy(await node("llama3.2:3b"), cache=ON, keys=keys)
    rig.http.headers["authorization"] = "Bearer one"
    assert [await generated(rig), await generated(rig)] == [True, False]
    others = [
        {"messages": user("Hello!")},
        {"max_tokens": 9},
        {"model": "auto"},
        {"headers": {"authorization": "Bearer two"}},
    ]
    for fields in (
        *others,
        *[{"temperature": None}, {"temperature": 0.7, "seed": 1}, {"lmedge": {"profiling": True}}] * 2,
    ):
        assert await generated(rig, **fields), fields


async def test_a_broken_answer_is_not_kept_nor_one_of_a_replaced_model(node, proxy):
    rig = await proxy(await node("llama3.2:3b"), cache=ON, discovery_s=0.02)
    rig.node.script(*[Fault("silent_end", after_lines=2)] * 4)
    assert [await generated(rig) for _ in range(3)] == [True, True, False]
    digest = (await rig.status())["nodes"][0]["tags"][0]["digest"]
    rig.node.install(replace(CATALOG["llama3.2:3b"], weights="pulled again"))
    await rig.until_status(lambda status: status["nodes"][0]["tags"][0]["digest"] != digest)
    assert await generated(rig)


async def test_it_is_bounded_in_size(node, proxy):
    rig = await proxy(await node("llama3.2:3b"), cache=ON | {"max_mb": 0.005})
    assert [await generated(rig, max_tokens=limit) for limit in (20, 20, 21, 20)] == [True, False, True, True]


async def test_it_is_bounded_in_age(node, proxy):
    rig = await proxy(await node("llama3.2:3b"), cache=ON | {"max_age_s": 0.01})
    await generated(rig)
    await asyncio.sleep(0.02)
    assert await generated(rig)


async def test_a_huge_prompt_is_not_cached(node, proxy):
    rig = await proxy(await node("gemma3:4b"), cache=ON)
    for _ in range(2):
        await rig.chat(picture(f"data:image/png;base64,{'QUJD' * 300_000}"), "gemma3:4b", temperature=0)
    assert len(rig.node.requests) == 2

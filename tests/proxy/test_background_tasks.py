import asyncio
from dataclasses import replace

import pytest

from lmedge_lab import devices
from lmedge_lab.standin import Answer, Hold
from lmedge_proxy.backends.ollama.backend import Ollama
from tests.queueing import TITLE, held, models, occupied, prompts, queued
from tests.rig import HARD, until, user

pytestmark = pytest.mark.usefixtures("steady_clock")

TAG = "llama3.2:3b"
QUERY = "### Task:\nAnalyze the chat history to determine the necessity of generating search queries."
TRIMMED, WHOLE = (False, 40), (None, None)


def task(name):
    return {"x-lmedge-task": name}


async def test_what_counts_as_a_background_task(node, proxy):
    rig = await proxy(await node("qwen3:4b"), routing={"task_tokens": 40})
    unawaited = ("title", "tags", "follow_up", "autocomplete", "emoji")
    cases = [
        (TITLE, {}, TRIMMED, "background"),
        ("### Task:\nGenerate 1-3 broad tags categorizing the main themes.", {}, TRIMMED, "background"),
        ("### Task:\nPredict 3-5 relevant follow-up questions.", task(""), TRIMMED, "background"),
        *(("An edited template", task(f"{name}_generation"), TRIMMED, "background") for name in unawaited),
        (QUERY, {}, TRIMMED, "interactive"),
        ("An edited template", task("query_generation"), TRIMMED, "interactive"),
        ("An edited template", task("image_prompt_generation"), TRIMMED, "interactive"),
        (TITLE, {"x-lmedge-priority": "interactive"}, WHOLE, "interactive"),
        ("Hello", task("title_generation") | {"x-lmedge-priority": "interactive"}, WHOLE, "interactive"),
        ("Hello", {"x-lmedge-priority": "background"}, WHOLE, "background"),
        ("### Task:\nRespond to the user query using the provided context.", {}, WHOLE, "interactive"),
        *(("Hello", task(name), WHOLE, "interactive") for name in ("", "{{TASK}}", "moa_response_generation")),
    ]
    for prompt, headers, limits, priority in cases:
        await rig.chat(prompt, "qwen3:4b", extra_headers=headers)
        sent = (rig.sent.get("think"), rig.sent.get("options", {}).get("num_predict"))
        [trace] = await rig.traces(limit=1)
        assert (sent, trace["placement"]["priority"]) == (limits, priority), (prompt, headers)


async def test_a_background_task_gets_the_lower_of_two_limits_and_is_told_of_ours(node, proxy):
    rig = await proxy(await node("qwen3:4b"), routing={"task_tokens": 8})
    ours = ["This background task was limited to 8 tokens (see routing.task_tokens)."]
    for fields, tokens, notes in (
        ({"max_tokens": 1000}, 8, ours),
        ({"num_predict": -1}, 8, ours),
        ({"max_tokens": 4}, 4, []),
    ):
        reply = await rig.chat(TITLE, "qwen3:4b", reasoning_effort="high", extra_body=fields)
        assert (reply.usage.completion_tokens, rig.sent["think"], reply.lmedge.get("notes", [])) == (
            tokens,
            False,
            notes,
        )


async def test_a_background_task_goes_after_waiting_chats_unless_one_waits_for_it(rig):
    async with occupied(rig):
        requests = await queued(rig, rig.chat(TITLE), rig.chat(HARD), rig.chat(QUERY))
    await asyncio.gather(*requests)
    assert (set(prompts(rig.node)[1:3]), prompts(rig.node)[3:]) == ({HARD, QUERY}, [TITLE])


@pytest.mark.parametrize("stream", [False, True])
async def test_a_background_task_gives_way_once_and_is_answered_once(node, proxy, redis_url, stream):
    rig = await proxy(await node(TAG), redis=redis_url)
    title, _ = await held(rig.node, rig.chunks(TITLE) if stream else rig.chat(TITLE), after_lines=3)
    again = Hold(after_lines=3)
    rig.node.script(Answer("Hello to you"), again)
    assert (await rig.chat("one")).choices[0].message.content == "Hello to you"
    await again.reached.wait()
    [second] = await queued(rig, rig.chat("two"))
    again.release()
    reply, _ = await asyncio.gather(title, second)
    assert (prompts(rig.node), rig.node.cancelled) == ([TITLE, "one", TITLE, "two"], 1)

    parts = [chunk.choices[0].delta for chunk in reply if chunk.choices] if stream else [reply.choices[0].message]
    text = "".join(part.content or "" for part in parts)
    [trace] = [trace for trace in await rig.traces() if trace["placement"]["priority"] == "background"]
    assert (trace["outcome"], [failure["code"] for failure in trace["retried"]]) == ("ok", ["preempted"])
    assert (len(await rig.traces()), trace["observations"]["response_bytes"]) == (3, len(text))
    assert text == (await rig.chat(TITLE)).choices[0].message.content


async def test_an_awaited_background_task_an_exempt_one_and_a_background_stream_do_not_give_way(rig):
    for prompt, priority, stream in ((QUERY, None, False), (TITLE, "interactive", False), ("Go", "background", True)):
        first, hold = await held(
            rig.node, rig.post(messages=user(prompt), lmedge={"priority": priority}, stream=stream)
        )
        [chat] = await queued(rig, rig.chat())
        hold.release()
        await asyncio.gather(first, chat)
        assert (prompts(rig.node)[-2:], rig.node.cancelled) == ([prompt, "Hello"], 0)


@pytest.mark.parametrize("sign", ["first token", "listing"])
async def test_a_background_task_gives_way_as_soon_as_its_load_ends_and_no_sooner(node, proxy, monkeypatch, sign):
    standin, loading = await node(TAG), asyncio.Event()
    load = standin.runners._load

    async def slow_load(*arguments):
        await loading.wait()
        return await load(*arguments)

    monkeypatch.setattr(standin.runners, "_load", slow_load)
    rig = await proxy(standin, discovery_s=0.02 if sign == "listing" else 600)
    if sign == "first token":
        monkeypatch.setattr(Ollama, "list_loaded", lambda _: asyncio.Event().wait())
    standin.script(Hold(after_lines=int(sign == "first token")))
    title = asyncio.create_task(rig.chat(TITLE))
    await until(lambda: standin.active)
    [chat] = await queued(rig, rig.chat())
    assert (standin.cancelled, standin.loads) == (0, [])
    loading.set()
    await asyncio.gather(chat, title)
    assert (prompts(standin), standin.cancelled, standin.loads) == ([TITLE, "Hello", TITLE], 1, [(TAG, 4096)])


async def test_a_background_task_whose_client_leaves_is_dropped_running_or_requeued(node, proxy, redis_url):
    rig = await proxy(await node(TAG), redis=redis_url)
    running, _ = await held(rig.node, rig.chat(TITLE))
    running.cancel()
    await rig.until_status(running=0)
    requeued, _ = await held(rig.node, rig.chat(TITLE))
    async with occupied(rig):
        await rig.until_status(waiting=1)
        requeued.cancel()
        await rig.until_status(waiting=0)
    assert (prompts(rig.node), rig.node.cancelled) == ([TITLE, TITLE, "first"], 2)
    assert sorted(trace["outcome"] for trace in await rig.traces()) == ["cancelled", "cancelled", "ok"]


async def test_a_background_task_takes_a_resident_model_rather_than_swap_it_for_a_smaller(node, proxy):
    rig = await proxy(
        await node("llama3.2:1b", "llama3.1:8b", device=replace(devices.M4, max_resident=1), time_scale=0.01)
    )
    await rig.chat(HARD, "llama3.1:8b", extra_body={"lmedge": {"priority": "background"}})
    await rig.chat(TITLE, "auto")
    assert models(rig.node) == ["llama3.1:8b"] * 2


async def test_a_background_task_keeps_off_the_cache_of_a_live_conversation(node, proxy):
    rig = await proxy(await node(TAG), await node(TAG))
    await rig.post(lmedge={"node": "b", "priority": "background"})
    await rig.post(messages=user(HARD), lmedge={"node": "a"})
    assert [(await rig.chat(f"{TITLE} {i}")).lmedge["node"] for i in range(3)] == ["b"] * 3

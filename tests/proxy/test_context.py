"""No silent truncation and no needless reload, against a node that does both when it is let."""

from dataclasses import replace

import openai
import pytest

from lmedge_lab.catalog import CATALOG
from lmedge_lab.devices import INSTANT
from lmedge_lab.standin import Fault, Replay
from tests.rig import user

pytestmark = pytest.mark.usefixtures("steady_clock")

LLAMA = CATALOG["llama3.2:3b"]


def text(tokens):
    """About this many tokens, to the proxy and to the node alike."""
    return "the cat sat on mat " * (tokens // 5)


def windows(node):
    return [window for _, window in node.loads]


async def test_a_window_grows_once_and_stays(rig):
    for tokens in (10, 10, 6_000, 10, 6_000, 3_000):
        assert (await rig.chat(text(tokens))).usage.prompt_tokens >= tokens
    assert windows(rig.node) == [4_096, 8_192]
    assert [body.get("options", {}).get("num_ctx") for body in rig.node.requests] == [None, None] + [8_192] * 4


async def test_a_nodes_own_larger_default_is_used(node, proxy):
    rig = await proxy(await node(LLAMA, device=replace(INSTANT, default_window=65_536)))
    await rig.chat()
    await rig.until_status(lambda status: status["nodes"][0]["tags"][0]["resident_window"] == 65_536)
    await rig.chat(text(50_000))
    assert windows(rig.node) == [65_536]


async def test_a_window_that_someone_else_loaded_is_kept_even_under_another_tag(node, proxy):
    twin = replace(LLAMA, name="assistant:latest", weights=LLAMA.name)
    rig = await proxy(await node(LLAMA, twin), discovery_s=0.02)
    load = {"model": "assistant", "messages": [], "options": {"num_ctx": 10_000}}
    await rig.http.post(f"{rig.node.url}/api/chat", json=load)
    await rig.until_status(lambda status: status["nodes"][0]["tags"][0]["resident_window"])
    await rig.chat()
    assert windows(rig.node) == [10_000]


async def test_a_grown_window_ends_when_the_model_unloads(node, proxy):
    rig = await proxy(await node(LLAMA), discovery_s=0.02)
    await rig.chat(text(6_000), extra_body={"keep_alive": 0})
    await rig.until_status(lambda status: not status["nodes"][0]["tags"][0]["resident_window"])
    await rig.chat()
    assert windows(rig.node) == [8_192, 4_096]


@pytest.mark.parametrize("stream", [False, True])
async def test_the_nodes_true_count_is_used_for_one_more_try(rig, stream):
    rig.node.chars_per_token = 1.2
    assert (await rig.post(messages=user(text(3_000)), stream=stream)).status_code == 200
    assert windows(rig.node) == [4_096, 16_384]
    [trace] = await rig.traces()
    assert (trace["outcome"], trace["retried"][0]["code"]) == ("ok", "context_length_exceeded")


async def test_a_default_smaller_than_assumed_is_found_out(node, proxy):
    rig = await proxy(await node(LLAMA, device=replace(INSTANT, default_window=2_048)))
    await rig.chat(text(3_000))
    await rig.chat()
    assert windows(rig.node) == [2_048, 4_096]


@pytest.mark.parametrize(("tokens", "tries"), [(20_000, 0), (9_000, 1)])
async def test_past_every_window_is_a_400(rig, tokens, tries):
    with pytest.raises(openai.BadRequestError, match="is 8192 tokens") as raised:
        await rig.chat(text(tokens), model="gemma2:2b")
    assert (raised.value.code, len(rig.node.requests)) == ("context_length_exceeded", tries)


async def test_auto_takes_a_tag_whose_window_is_large_enough(node, proxy):
    rig = await proxy(await node("gemma2:9b", "llama3.2:1b"))
    assert (await rig.chat(text(20_000), model="auto")).model == "llama3.2:1b"


@pytest.mark.parametrize("chars_per_token", [3.6, 2])
async def test_the_operator_may_drop_the_oldest_turns(node, proxy, chars_per_token):
    rig = await proxy(await node("gemma2:2b"), routing={"overflow": "drop_oldest"})
    rig.node.chars_per_token = chars_per_token
    turns = [{"role": role, "content": f"{i} {text(500)}"} for i in range(20) for role in ("user", "assistant")]
    messages = [{"role": "system", "content": "Be brief."}, *turns, *user("And now?")]
    reply = await rig.chat(messages, model="auto")
    dropped = reply.lmedge["dropped_messages"]
    assert rig.sent["messages"] == [messages[0], *messages[1 + dropped :]]
    assert rig.sent["messages"][1]["role"] == "user"
    assert 5_000 < reply.usage.prompt_tokens < 8_192
    assert str(dropped) in reply.lmedge["notes"][0]
    assert (await rig.post(model="auto", messages=user(text(20_000)))).status_code == 400


async def test_the_true_count_holds_for_every_tag_that_auto_may_turn_to(node, proxy):
    rig = await proxy(await node(LLAMA, replace(LLAMA, name="rival:3b")))
    rig.node.chars_per_token = 1.5
    assert (await rig.post(model="auto", messages=user(text(2_500)))).status_code == 200


async def test_odd_prompts_do_not_get_a_later_one_refused(rig):
    rig.node.chars_per_token = 1.2
    for _ in range(9):
        await rig.chat(text(1_000), model="gemma2:2b")
    rig.node.chars_per_token = 3.6
    assert (await rig.post(model="gemma2:2b", messages=user(text(6_000)))).status_code == 200


async def test_the_reply_says_when_a_window_was_too_small(rig):
    assert "lowered to 32768" in (await rig.chat(extra_body={"num_ctx": 100_000})).lmedge["notes"][0]
    done = b'{"done": true, "prompt_eval_count": 3000, "eval_count": 3000}'
    rig.node.script(Replay(200, {}, [done]))
    assert "outgrew the window of 4096" in (await rig.chat(model="gemma2:2b")).lmedge["notes"][0]


async def test_a_window_goes_on_growing_for_a_node_that_gives_no_count(rig):
    rig.node.script(*[Fault("status", status=400, message="the input length exceeds the context length")] * 2)
    assert (await rig.post()).status_code == 200
    assert rig.sent["options"]["num_ctx"] == 16_384

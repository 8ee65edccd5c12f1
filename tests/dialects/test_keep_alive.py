"""A long silence gets real events too, for clients that do not count comments."""

import anthropic
import pytest

from lmedge_lab.standin import Hold
from lmedge_proxy.api import heartbeats
from tests.rig import user

TAG = "llama3.2:3b"


@pytest.fixture
async def slow(node, proxy, monkeypatch):
    monkeypatch.setattr(heartbeats, "_EVENT_EVERY_S", 0.02)
    rig = await proxy(await node(TAG), timeouts={"heartbeat_s": 0.01})
    rig.node.script(hold := Hold())
    return rig, hold


async def test_a_response_is_created_once_and_then_said_to_be_in_progress(slow):
    (rig, hold), seen = slow, []
    async with rig.sdk.responses.stream(model="auto", input="Hello") as stream:
        async for event in stream:
            seen.append(event)
            if len(seen) == 4:
                hold.release()
        final = await stream.get_final_response()
    types = [event.type.removeprefix("response.") for event in seen]
    assert (types[:4], types.count("created"), final.model) == (["created", *["in_progress"] * 3], 1, TAG)
    assert [event.sequence_number for event in seen] == list(range(len(seen)))


async def test_a_message_gets_pings(slow):
    rig, hold = slow
    async with anthropic.AsyncAnthropic(base_url=rig.url, api_key="any", max_retries=0) as sdk:
        asked = {"model": TAG, "messages": user("Hello"), "max_tokens": 5, "stream": True}
        async with sdk.messages.with_streaming_response.create(**asked) as reply:
            names = []
            async for line in reply.iter_lines():
                names += [line.removeprefix("event: ")] if line.startswith("event: ") else []
                if names:
                    hold.release()
    assert (names[0], names[-1]) == ("ping", "message_stop")

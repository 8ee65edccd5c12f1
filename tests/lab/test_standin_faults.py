"""Scripted holds, faults and replays."""

import asyncio
import json

import aiohttp
import pytest

from lmedge_lab.devices import INSTANT, RTX_3060
from lmedge_lab.standin import Answer, Fault, Hold, Replay, StandIn
from tests.lab.standin_client import SMALL, chat, exchange, open_chat, resident, stream, until


@pytest.fixture
async def standin(caplog):
    async with StandIn(INSTANT, [SMALL]) as standin:
        yield standin
        assert (await chat(standin))["done"], "the slot was not freed"
        assert standin.active == 0
    assert not caplog.get_records("call")


async def test_the_script_is_taken_in_order_and_not_by_a_load(standin):
    standin.script(Answer("One"), Answer("Two"))
    await chat(standin, messages=[])
    texts = [(await chat(standin))["message"]["content"] for _ in range(3)]
    assert texts[:2] == ["One", "Two"]
    assert "simulated" in texts[2]


async def test_a_hold_at_the_start_keeps_back_the_headers(standin):
    standin.script(hold := Hold())
    async with aiohttp.ClientSession() as session:
        body = {"model": SMALL, "prompt": "Hello"}
        headers = asyncio.ensure_future(session.post(f"{standin.url}/api/generate", json=body))
        await hold.reached.wait()
        await resident(standin)
        assert not headers.done()
        hold.release()
        assert b'"done":true' in await (await headers).read()


async def test_a_hold_mid_stream_goes_on_when_released(standin):
    standin.script(hold := Hold(after_lines=2))
    async with open_chat(standin) as response:
        await hold.reached.wait()
        await resident(standin)
        assert response.content.read_nowait().count(b"\n") == 2
        hold.release()
        assert b'"done":true' in await response.content.read()


@pytest.mark.parametrize("exact", [True, False])
async def test_exact_timings_leave_out_a_hold(exact):
    async def timings(pause_s):
        async with StandIn(RTX_3060, [SMALL], time_scale=0.02, exact_timings=exact) as standin:
            standin.script(hold := Hold(after_lines=1))
            asking = asyncio.create_task(chat(standin))
            await hold.reached.wait()
            await asyncio.sleep(pause_s)
            hold.release()
            reply = await asking
        return [reply[f"{part}_duration"] for part in ("load", "prompt_eval", "eval")]

    held = await timings(0.2)
    assert min(held) > 0
    assert (held[-1] < 0.2e9) == (held == await timings(0)) == exact


async def test_status(standin):
    standin.script(Fault("status", status=503, message="server busy"))
    assert await chat(standin) == {"status": 503, "error": "server busy"}


@pytest.mark.parametrize("after_lines", [0, 3])
async def test_an_error_line_ends_the_stream_and_the_runner(standin, after_lines):
    standin.script(Fault("error_line", after_lines, message="killed"))
    lines = await stream(standin)
    assert lines[after_lines:] == [{"error": "killed"}]
    assert await resident(standin) == {}


async def test_an_error_line_is_a_500_when_not_streamed(standin):
    standin.script(Fault("error_line", 3, message="killed"))
    assert await chat(standin) == {"status": 500, "error": "killed"}


@pytest.mark.parametrize(("after_lines", "sent"), [(0, 0), (2, 2), (1000, 5)])
async def test_a_silent_end_has_no_done_line(standin, after_lines, sent):
    standin.script(Fault("silent_end", after_lines))
    assert [line["done"] for line in await stream(standin, options={"num_predict": 5})] == [False] * sent


async def test_a_silent_end_is_a_200_when_not_streamed(standin):
    standin.script(Fault("silent_end", 2))
    reply = await chat(standin)
    assert (reply["status"], reply["done"], reply["message"]["content"]) == (200, False, "This is")


async def test_a_disconnect_before_the_headers(standin):
    standin.script(Fault("disconnect"))
    with pytest.raises(aiohttp.ClientConnectionError):
        await stream(standin)
    assert standin.cancelled == 0


async def test_a_disconnect_mid_stream(standin):
    standin.script(Fault("disconnect", 2))
    async with open_chat(standin) as response:
        assert [json.loads(await response.content.readline())["done"] for _ in range(2)] == [False, False]
        with pytest.raises(aiohttp.ClientPayloadError):
            await response.content.read()


async def test_a_hang_lasts_until_the_client_leaves(standin):
    standin.script(Fault("hang", 1))
    async with open_chat(standin) as response:
        await response.content.readline()
        await resident(standin)
        assert (response.content.read_nowait(), standin.active) == (b"", 1)
    await until(lambda: standin.cancelled == 1)


async def test_garbage_is_one_line_in_an_answer_that_goes_on(standin):
    standin.script(Fault("garbage", 1))
    async with open_chat(standin) as response:
        lines = (await response.read()).splitlines()
    with pytest.raises(json.JSONDecodeError):
        json.loads(lines[1])
    assert json.loads(lines[-1])["done"]


async def test_an_endless_line_grows_until_the_client_leaves(standin):
    standin.script(Fault("endless_line", 1))
    async with open_chat(standin) as response:
        await response.content.readline()
        assert b"\n" not in await response.content.readexactly(2**21)
    await until(lambda: standin.cancelled == 1)


@pytest.mark.parametrize("framing", [{}, {"transfer-encoding": "chunked"}, {"content-length": "6"}])
async def test_a_replay_is_written_as_given_whatever_was_asked(standin, framing):
    chunks = [b"\xf0\x9f", b"", b"\x8c\x8d\n", b"{"]
    standin.script(Replay(418, {"content-type": "text/odd", **framing}, chunks))
    async with exchange(standin, "POST", "/api/chat", data=b"not JSON") as response:
        assert (response.status, response.headers["content-type"]) == (418, "text/odd")
        assert await response.read() == b"".join(chunks)
    assert standin.loads == []


def test_a_misspelt_fault_is_caught_at_once():
    with pytest.raises(ValueError, match="unknown fault 'hung'"):
        Fault("hung")

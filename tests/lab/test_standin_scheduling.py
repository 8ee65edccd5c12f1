"""Slots, loading, eviction and hang-ups."""

import asyncio
import re
from dataclasses import replace

import aiohttp
import pytest

from lmedge_lab.catalog import CATALOG
from lmedge_lab.devices import INSTANT, PI_4
from lmedge_lab.standin import Answer, Hold, StandIn
from tests.lab.standin_client import SMALL, chat, get, open_chat, post, resident, until

MEDIUM, LARGE, OTHER = "llama3.2:3b", "llama3.1:8b", "gemma2:2b"


async def held_chat(standin, **fields):
    hold = Hold()
    standin.script(hold)
    task = asyncio.create_task(chat(standin, **fields))
    await hold.reached.wait()
    return hold, task


async def test_requests_beyond_the_slots_wait_in_order():
    async with StandIn(replace(INSTANT, slots=2), [SMALL]) as standin:
        holds, tasks = [Hold() for _ in range(4)], []
        standin.script(*holds)
        for _ in holds:
            tasks.append(asyncio.create_task(chat(standin)))
            await until(lambda: standin.active == len(tasks))
        await holds[1].reached.wait()
        await get(standin, "/api/ps")
        assert [hold.reached.is_set() for hold in holds] == [True, True, False, False]

        holds[0].release()
        await holds[2].reached.wait()
        assert not holds[3].reached.is_set()

        for hold in holds:
            hold.release()
        assert all(reply["done"] for reply in await asyncio.gather(*tasks))
        assert (standin.active, standin.peak_active, standin.loads) == (0, 4, [(SMALL, 4096)])


async def test_a_request_has_left_by_the_time_its_last_line_arrives():
    async with StandIn(INSTANT, [SMALL]) as standin:
        async with open_chat(standin) as response:
            async for line in response.content:
                if b'"done":true' in line:
                    break
            assert standin.active == 0
        await chat(standin)
        assert (standin.peak_active, standin.cancelled) == (1, 0)


async def test_reported_durations_are_the_scaled_ones():
    tag, scale = CATALOG[SMALL], 0.002
    async with StandIn(PI_4, [tag], time_scale=scale) as standin:
        reply = await chat(standin, "word " * 100)
    modelled_s = {
        "load_duration": PI_4.load_s(tag.file_bytes),
        "prompt_eval_duration": PI_4.prefill_s(tag.parameters, reply["prompt_eval_count"]),
        "eval_duration": PI_4.decode_s(tag.file_bytes, reply["eval_count"]),
    }
    for name, seconds in modelled_s.items():
        assert 0.9 * seconds * scale < reply[name] / 1e9 < seconds
    assert reply["total_duration"] >= sum(reply[name] for name in modelled_s)


@pytest.mark.parametrize(
    ("options", "windows"),
    [
        ([{}, {"num_ctx": 4096}, {"temperature": 0}], [4096]),
        ([{"num_ctx": 8192}, {}, {"num_ctx": 1024}], [8192, 4096, 1024]),
        ([{"num_ctx": 9000}, {"num_ctx": 20000}], [8192]),
        ([{}, {"num_thread": 2}, {"num_thread": 2}], [4096, 4096]),
    ],
    ids=["same window", "any other window", "capped before comparing", "another load-time option"],
)
async def test_what_reloads_a_model(options, windows):
    async with StandIn(INSTANT, [OTHER]) as standin:
        for each in options:
            await chat(standin, model=OTHER, options=each)
        assert standin.loads == [(OTHER, window) for window in windows]
        assert (await resident(standin))[OTHER]["context_length"] == windows[-1]


async def test_a_modelfile_window_holds_unless_the_request_names_one():
    async with StandIn(INSTANT, [replace(CATALOG[SMALL], modelfile_window=16384)]) as standin:
        await chat(standin)
        await chat(standin, options={"num_ctx": 2048})
        shown = await post(standin, "/api/show", model=SMALL)
    assert standin.loads == [(SMALL, 16384), (SMALL, 2048)]
    assert re.search(r"^num_ctx +16384$", shown["parameters"], re.MULTILINE)


async def test_tags_over_the_same_weights_share_a_runner_and_a_blob():
    twin = replace(CATALOG[SMALL], name="twin", weights=SMALL)
    async with StandIn(INSTANT, [SMALL, twin, MEDIUM]) as standin:
        await chat(standin)
        assert (await chat(standin, model="library/Twin"))["done"]
        assert list(await resident(standin)) == [SMALL]
        shown = [await post(standin, "/api/show", model=name) for name in (SMALL, "twin", MEDIUM)]
        listed = (await get(standin, "/api/tags"))["models"]
    blobs = [re.search(r"^FROM .*/sha256-(\w{64})$", each["modelfile"], re.MULTILINE)[1] for each in shown]
    assert blobs[0] == blobs[1] != blobs[2]
    assert len({model["digest"] for model in listed}) == 3


async def test_keep_alive_persists_and_then_expires():
    async with StandIn(INSTANT, [SMALL]) as standin:
        await chat(standin, keep_alive=-1)
        await chat(standin)
        assert (await resident(standin))[SMALL]["expires_at"] > "2300"
        await chat(standin, keep_alive="1ms")
        await asyncio.sleep(0.005)
        assert await resident(standin) == {}


async def test_an_unload_waits_for_the_running_request():
    async with StandIn(INSTANT, [SMALL]) as standin:
        hold, task = await held_chat(standin)
        assert (await chat(standin, messages=[], keep_alive=0))["done_reason"] == "unload"
        assert SMALL in await resident(standin)
        hold.release()
        await task
        assert await resident(standin) == {}


async def test_the_shortest_keep_alive_is_evicted_not_the_least_recently_used():
    async with StandIn(replace(INSTANT, max_resident=2), [SMALL, MEDIUM, OTHER]) as standin:
        await chat(standin, keep_alive="1h")
        await chat(standin, model=MEDIUM)
        await chat(standin, model=OTHER)
        assert (await resident(standin)).keys() == {SMALL, OTHER}


@pytest.mark.parametrize(("gpu", "left"), [(False, {SMALL, LARGE}), (True, {LARGE})])
async def test_memory_evicts_and_a_gpu_keeps_some_spare(gpu, left):
    async with StandIn(replace(INSTANT, memory_gb=8, gpu=gpu), [SMALL, MEDIUM, LARGE]) as standin:
        await chat(standin, keep_alive="1h")
        await chat(standin, model=MEDIUM)
        await chat(standin, model=LARGE)
        models = await resident(standin)
    assert models.keys() == left
    assert models[LARGE]["size_vram"] == (models[LARGE]["size"] if gpu else 0)


async def test_a_load_waits_for_a_busy_victim():
    async with StandIn(replace(INSTANT, max_resident=1), [SMALL, MEDIUM]) as standin:
        hold, first = await held_chat(standin)
        second = asyncio.create_task(chat(standin, model=MEDIUM))
        await until(lambda: standin.active == 2)
        assert list(await resident(standin)) == [SMALL]
        hold.release()
        await asyncio.gather(first, second)
        assert list(await resident(standin)) == [MEDIUM]


@pytest.mark.parametrize("fields", [{"model": LARGE}, {"options": {"num_ctx": 131072}}])
async def test_weights_or_a_window_that_cannot_fit_run_out_of_memory(fields):
    async with StandIn(PI_4, [SMALL, LARGE]) as standin:
        reply = await chat(standin, **fields)
    assert (reply["status"], standin.loads) == (500, [])
    assert "out of memory" in reply["error"]


async def test_a_hang_up_kills_the_load_it_started():
    async with StandIn(PI_4, [SMALL], time_scale=1000) as standin:
        task = asyncio.create_task(chat(standin))
        await until(lambda: standin.active)
        task.cancel()
        await until(lambda: standin.cancelled)
        assert (standin.active, standin.loads, await resident(standin)) == (0, [], {})
        standin.time_scale = 0
        assert (await chat(standin))["done"]


async def test_a_hang_up_frees_the_slot():
    async with StandIn(INSTANT, [SMALL]) as standin:
        standin.script(Hold(after_lines=1))
        async with open_chat(standin) as response:
            await response.content.readline()
        assert (await chat(standin))["done"]
        assert (standin.cancelled, standin.active) == (1, 0)


async def test_embedding_does_not_wait_for_a_chat():
    async with StandIn(INSTANT, [SMALL, "nomic-embed-text:latest"]) as standin:
        hold, task = await held_chat(standin)
        reply = await post(standin, "/api/embed", model="nomic-embed-text", input=["a", "b", "a"])
        hold.release()
        await task
    first, second, third = reply["embeddings"]
    assert first == third != second
    assert (len(first), sum(value**2 for value in first)) == (768, pytest.approx(1))


async def test_stopping_cuts_connections_and_a_restart_is_cold_on_the_same_port():
    async with StandIn(INSTANT, [SMALL]) as standin:
        url = standin.url
        _, task = await held_chat(standin)
        await standin.stop()
        with pytest.raises(aiohttp.ClientConnectionError):
            await task
        assert (standin.active, standin.cancelled) == (0, 0)

        standin.script(Answer("Back."))
        await standin.start()
        assert (standin.url, await resident(standin)) == (url, {})
        assert (await chat(standin))["message"]["content"] == "Back."


async def test_tags_come_and_go_while_serving():
    async with StandIn(INSTANT, [SMALL]) as standin:
        await chat(standin)
        standin.install(CATALOG[MEDIUM])
        standin.uninstall(SMALL)
        assert [model["name"] for model in (await get(standin, "/api/tags"))["models"]] == [MEDIUM]
        assert await resident(standin) == {}
        assert (await chat(standin))["status"] == 404

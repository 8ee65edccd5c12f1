"""The try box and its preview."""

import re

import pytest
from playwright.async_api import expect

from lmedge_lab.standin import Hold
from tests.dialects import embedding
from tests.queueing import occupied
from tests.rig import HARD
from tests.ui.browsing import TAG, polls, sign_in


async def test_the_slider_moves_the_choice_and_an_answer_streams_until_it_is_stopped(node, proxy, visit):
    rig = await proxy(await node("llama3.1:8b", "llama3.2:1b"))
    page = await visit(f"{rig.url}/ui/")
    await page.locator("#prompt").fill(HARD)
    for key, model in [("Home", "llama3.1:8b"), ("End", "llama3.2:1b")]:
        await page.get_by_role("slider").press(key)
        await expect(page.locator("#choice")).to_contain_text(model)
    assert not rig.node.requests

    rig.node.script(Hold(after_lines=3))
    await page.get_by_role("button", name="Send").click()
    await expect(page.locator("#answer")).to_have_text(re.compile(r"\w"))
    await page.get_by_role("button", name="Stop").click()
    await expect(page.locator(".request")).to_contain_text("cancelled")


async def test_the_preview_follows_the_queue_and_the_nodes_with_no_edit(node, proxy, visit):
    rig = await proxy((await node(TAG), {"slots": 1}), (await node(TAG), {"slots": 1}), discovery_s=0.2)
    page = await visit(f"{rig.url}/ui/")
    choice = page.locator("#choice")
    await expect(choice).to_contain_text(f"{TAG} on a")
    async with occupied(rig, extra_body={"lmedge": {"node": "a"}}):
        await expect(page.locator("#explained")).to_contain_text("Must wait: no slot is free")
    await rig.nodes[1].stop()
    await expect(page.locator("#explained")).not_to_contain_text("Must wait")
    await expect(choice).to_contain_text(f"{TAG} on a")
    await rig.nodes[0].stop()
    await expect(choice).not_to_contain_text(TAG)
    await rig.nodes[1].start()
    await expect(choice).to_contain_text(f"{TAG} on b")


async def test_the_preview_recovers_once_the_server_is_back(rig, visit):
    page = await visit(f"{rig.url}/ui/")
    await expect(page.locator("#choice")).to_contain_text("on a")
    await page.route("**/lmedge/v1/*", lambda route: route.abort())
    await page.locator("#prompt").fill(HARD)
    await expect(page.locator("#explained")).to_contain_text("The server cannot be reached")
    await page.unroute("**/lmedge/v1/*")
    await expect(page.locator("#choice")).to_contain_text("maths")


async def test_a_refused_preview_is_not_repeated_at_every_poll(node, proxy, visit):
    rig = await proxy(await node(embedding.NARROW))
    page = await visit(f"{rig.url}/ui/")
    await expect(page.locator("#explained")).to_contain_text("It cannot be routed")
    await page.evaluate("() => { const now = performance.now(); performance.now = () => now; }")
    asked = []
    page.on("request", lambda request: request.url.endswith("/explain") and asked.append(request))
    await polls(page, 3)
    assert asked == []


async def test_a_chosen_model_stays_chosen_while_it_is_unavailable(node, proxy, visit):
    rig = await proxy(await node("gemma2:2b"), await node(TAG), discovery_s=0.2)
    page = await visit(f"{rig.url}/ui/")
    await page.locator("#model").select_option("gemma2:2b")
    await rig.node.stop()
    await expect(page.locator("#model option:checked")).to_have_text("gemma2:2b (unavailable)")
    await expect(page.locator("#explained")).to_contain_text("gemma2:2b is unavailable")
    await page.get_by_role("button", name="Send").click()
    await expect(page.locator("#answer-state .bad")).to_contain_text("gemma2:2b")
    assert not rig.nodes[1].requests

    await rig.node.start()
    await expect(page.locator("#model option:checked")).to_have_text("gemma2:2b")
    await expect(page.locator("#choice")).to_contain_text("gemma2:2b on a")


async def test_previews_leave_the_keys_limits_for_send(node, proxy, visit):
    key = {"name": "root", "key": "secret", "admin": True, "requests_per_minute": 0.01, "concurrency": 1}
    rig = await proxy(await node(TAG), keys=[key])
    page = await visit(f"{rig.url}/ui/")
    await sign_in(page, "secret")
    await expect(page.locator("#choice")).to_contain_text(TAG)
    rig.node.script(hold := Hold(after_lines=1))
    await page.get_by_role("button", name="Send").click()
    await expect(page.locator("#answer-state")).to_contain_text("is answering")
    await page.locator("#prompt").fill(HARD)
    await expect(page.locator("#choice")).to_contain_text("maths")
    hold.release()
    await expect(page.locator("#answer-state")).to_contain_text("Answered by")
    await page.get_by_role("button", name="Send").click()
    await expect(page.locator("#answer-state")).to_contain_text("keys.requests_per_minute")


@pytest.mark.parametrize("twice", ["click", "Enter"])
async def test_send_twice_in_a_row_gives_one_answer(rig, visit, twice):
    page = await visit(f"{rig.url}/ui/")
    rig.node.script(hold := Hold(after_lines=1))
    if twice == "click":
        await page.locator("#send").dblclick()
    else:
        await page.locator("#send").press("Enter")
        await page.keyboard.press("Enter")
    await expect(page.locator("#answer-state")).to_contain_text("is answering")
    hold.release()
    await expect(page.locator("#answer-state")).to_contain_text("Answered by")
    await expect(page.locator(".request .state")).to_have_text(["answered"])


async def test_an_answer_that_ends_inside_a_double_click_is_not_sent_again(rig, visit):
    page = await visit(f"{rig.url}/ui/")
    await page.locator("#send").click()
    await expect(page.locator("#answer-state")).to_contain_text("Answered by")
    await page.locator("#send").dispatch_event("click", {"detail": 2})
    await polls(page, 2)
    assert len(rig.node.requests) == 1

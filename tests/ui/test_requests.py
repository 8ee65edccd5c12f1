"""The queue, the recent requests and the figures that sum them up."""

import asyncio
import re

from playwright.async_api import expect

from tests.dialects import embedding
from tests.rig import until
from tests.ui.browsing import keys_of, why


async def test_the_list_holds_still_under_the_keyboard_until_home_or_leaving(rig, visit):
    ids = [(await rig.chat()).lmedge["id"] for _ in range(3)][::-1]
    page = await visit(f"{rig.url}/ui/")
    rows, focused = page.locator(".request"), page.locator('.request[aria-selected="true"]:focus')
    await expect(rows).to_have_count(3)
    await why(page, ids[0])
    await page.keyboard.press("ArrowDown")
    await expect(page.locator("#why")).to_contain_text(ids[1])
    newer = (await rig.chat()).lmedge["id"]
    await expect(page.locator("#summary")).to_contain_text("of the last 4")
    assert await keys_of(rows) == ids
    await expect(focused).to_have_attribute("data-key", ids[1])
    await expect(page.locator("#recent-hint")).to_have_text("held: Home shows 1 more")

    await page.keyboard.press("Home")
    await expect(focused).to_have_attribute("data-key", newer)
    await page.keyboard.press("Shift+Tab")
    newest = (await rig.chat()).lmedge["id"]
    await expect(rows.first).to_have_attribute("data-key", newest)


async def test_a_click_holds_the_list_only_while_the_mouse_stays(rig, visit):
    await rig.chat()
    page = await visit(f"{rig.url}/ui/")
    await page.locator(".request").click()
    await rig.chat()
    await expect(page.locator("#summary")).to_contain_text("of the last 2")
    assert await page.locator(".request").count() == 1
    await page.mouse.move(0, 0)
    await expect(page.locator(".request")).to_have_count(2)


async def test_a_large_batch_is_one_request_and_is_shown_while_it_runs(node, proxy, visit):
    rig, model = await proxy(await node(embedding.NARROW)), embedding.NARROW.name
    page = await visit(f"{rig.url}/ui/")
    batch, hold = await embedding.held(rig.node, embedding.post(rig, embedding.texts(500)))
    rows = page.locator("#queue tbody tr")
    await expect(rows).to_have_text([f"{model} on arunning"])
    await expect(page.get_by_label("Running now")).to_have_text(f"{model}embedding")
    await expect(page.locator("#summary")).to_contain_text("and 1 embedding requestWaiting0in the queue")
    query = asyncio.ensure_future(embedding.post(rig))
    await expect(rows).to_have_text([f"{model} on arunning", f"{model} waiting"])
    await expect(page.locator("#summary")).to_contain_text("Waiting0and 1 embedding request")

    hold.release()
    ids = {reply.headers["x-request-id"] for reply in await asyncio.gather(batch, query)}
    await expect(page.locator("#queue")).to_contain_text("Nothing is waiting or running")
    await expect(page.locator("#summary")).to_contain_text(re.compile("of the last 2$"))
    assert set(await keys_of(page.locator(".request"))) == ids


async def test_one_failure_in_200_is_not_rounded_away(rig, visit):
    await rig.chat()
    [answered] = await until(lambda: _recent(rig))
    listed = [answered | {"id": f"req_{i}", "outcome": "ok" if i else "error"} for i in range(200)]
    page = await visit(f"{rig.url}/ui/")
    await page.route("**/recent", lambda route: route.fulfill(json={"data": listed}))
    await expect(page.locator("#summary")).to_contain_text("Answered99.5%of the last 200; 1 failed")


async def _recent(rig):
    return (await rig.get("/lmedge/v1/recent"))["data"]


async def test_only_none_is_0_percent_and_only_all_is_100(rig, visit):
    page = await visit(f"{rig.url}/ui/")
    shown = {
        0: "0%",
        0.0004: "<0.1%",
        0.004: "0.4%",
        0.5: "50%",
        0.994: "99%",
        0.9996: ">99.9%",
        1: "100%",
        2.5: "250%",
    }
    script = "async shares => { const { percent } = await import('./format.js'); return shares.map(s => percent(s)); }"
    assert await page.evaluate(script, list(shown)) == list(shown.values())

"""The panel of nodes."""

import re
from dataclasses import replace

import pytest
from playwright.async_api import expect

from lmedge_lab.devices import INSTANT
from tests.queueing import occupied
from tests.ui.browsing import DESKTOP, PHONE, TAG, clipped, fits, keys_of, sign_in


async def test_of_57_nodes_the_troubled_come_first_and_all_fit_one_screen(node, proxy, visit):
    nodes = [await node(TAG) for _ in range(57)]
    await nodes[40].stop()
    rig = await proxy(*[(each, {"name": f"edge-{i}"}) for i, each in enumerate(nodes)])
    page = await visit(f"{rig.url}/ui/", viewport={"width": 1280, "height": 800}, color_scheme="dark")
    await expect(page.locator("#summary")).to_contain_text("56 of 57")
    await expect(page.locator(".node").first).to_contain_text(re.compile("edge-40.*down"))
    await expect(page.locator(".node").last).to_be_in_viewport()

    opened = page.locator('.node[data-key="edge-7"]')
    await opened.locator("summary").first.press("Enter")
    await rig.post(lmedge={"node": "edge-7"})
    await expect(opened.get_by_label("Resident models")).to_contain_text(TAG)
    await expect(opened.get_by_label("Resident models")).to_be_visible()
    await expect(opened.locator("summary").first).to_be_focused()
    await page.set_viewport_size(PHONE)
    assert await fits(page)


async def test_a_card_says_what_its_node_is_running_and_for_whom(node, proxy, visit):
    keys = [{"name": "ann", "key": "any", "admin": True}]
    rig = await proxy(
        (await node(TAG, device=replace(INSTANT, slots=2)), {"slots": 2}), await node("gemma2:2b"), keys=keys
    )
    page = await visit(f"{rig.url}/ui/")
    await sign_in(page, "any")
    work = page.get_by_label("Running now")
    async with occupied(rig), occupied(rig):
        await expect(work).to_have_text([re.compile(f"^{TAG} ×2 for ann[0-9.]+ m?s$"), "Nothing is running"])
    await expect(work).to_have_text(["Nothing is running"] * 2)


@pytest.mark.parametrize(
    "name", ["", "inference-{}.rack-7.building-2.campus.example.org:11434"], ids=["default", "long"]
)
async def test_no_nodes_name_is_cut(node, proxy, visit, name):
    rig = await proxy(*[(await node(TAG), {"name": name.format(i)}) for i in range(9)])
    await rig.nodes[3].stop()
    used = (await rig.chat()).lmedge["node"]
    page = await visit(f"{rig.url}/ui/")
    await expect(page.locator(".request")).to_contain_text(used)
    await expect(page.locator(".node summary .name")).to_have_count(9)
    for viewport in (DESKTOP, {"width": 920, "height": 700}, PHONE):
        await page.set_viewport_size(viewport)
        assert await clipped(page.locator(".node, .node summary .name, .request > *")) == []
        assert await fits(page)


@pytest.mark.parametrize("holder", ["keyboard", "mouse"])
async def test_a_node_that_fails_moves_first_only_once_the_panel_is_let_go(node, proxy, visit, holder):
    rig = await proxy(*[await node(TAG) for _ in range(3)], discovery_s=0.2)
    page = await visit(f"{rig.url}/ui/")
    summary = page.locator('.node[data-key="b"] summary')
    await (summary.press("Enter") if holder == "keyboard" else summary.hover())
    await rig.nodes[2].stop()
    await expect(page.locator('.node[data-key="c"] .state')).to_have_text("down")
    assert await keys_of(page.locator(".node")) == ["a", "b", "c"]
    await page.locator("h1").click()
    await expect(page.locator(".node h3")).to_have_text(["c", "a", "b"])

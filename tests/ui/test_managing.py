"""Draining, keys, usage, pulls and the report, in a real browser."""

from playwright.async_api import expect

from tests.maintenance.pullers import LAYER, puller
from tests.queueing import held
from tests.rig import until
from tests.ui.browsing import PHONE, TAG, add_key, fits

MARKUP = "<img src=x onerror=alert(1)>"


async def test_a_node_is_drained_and_resumed_from_its_card(node, proxy, visit):
    rig = await proxy((await node(TAG), {"name": "a/#1?", "keep_loaded": [TAG]}))
    page = await visit(f"{rig.url}/ui/")
    card = page.locator(".node")
    await expect(card.get_by_label("Resident models")).to_contain_text(f"{TAG} kept")
    await until(lambda: rig.node.loads)
    chat, hold = await held(rig.node, rig.chat())
    await page.get_by_label("Drain a/#1?").dblclick()
    await expect(card.locator(".state")).to_have_text("draining")
    hold.release()
    await chat
    await expect(card.locator(".state")).to_have_text("drained")
    await expect(page.locator("#summary")).to_contain_text("1 drained")
    await expect(page.locator("#explained")).to_contain_text("drained for maintenance")
    await page.get_by_label("Resume a/#1?").click()
    await expect(card.locator(".state")).to_have_text("up")


async def test_the_first_key_signs_the_page_in_and_another_can_be_revoked(rig, visit):
    page = await visit(f"{rig.url}/ui/", viewport=PHONE)
    await expect(page.locator("#key-list")).to_contain_text("There is no key")
    keys = []
    for name in ("me", "ann"):
        await add_key(page, name)
        await expect(page.get_by_label(f"Revoke {name}")).to_be_visible()
        keys.append(await page.locator(".secret").inner_text())
    await expect(page.locator("#key-list td:nth-child(2)")).to_have_text(["user", "admin"])
    assert ((await rig.post(headers={"x-api-key": keys[1]})).status_code, await fits(page)) == (200, True)

    page.on("dialog", lambda dialog: dialog.accept())
    await page.get_by_label("Revoke me").click()
    await expect(page.locator("#key-notice")).to_contain_text("the last admin key")
    await page.get_by_label("Revoke ann").click()
    await expect(page.locator("#key-list td.name")).to_have_text(["me"])
    assert (await rig.post(headers={"x-api-key": keys[1]})).status_code == 401
    await expect(page.get_by_role("button", name="Sign out")).to_be_visible()


async def test_usage_is_shown_as_text_and_saved_as_csv(node, proxy, visit):
    rig = await proxy(await node(TAG), registry={"store_users": True})
    await rig.chat(user=MARKUP)
    page = await visit(f"{rig.url}/ui/", viewport=PHONE)
    await page.locator("#usage-by").select_option("user")
    await expect(page.locator("#usage td").first).to_have_text(MARKUP)
    assert await fits(page)
    async with page.expect_download() as saving:
        await page.get_by_role("button", name="Save as CSV").click()
    assert (await (await saving.value).path()).read_text().splitlines()[1].startswith(f"{MARKUP},1,0,")


async def test_a_pull_shows_each_nodes_progress_and_can_be_cancelled(proxy, visit, stack):
    slow, broken = await puller(stack, LAYER, for_ever=True), await puller(stack, b'{"error":"digest mismatch"}\n')
    rig = await proxy(slow, broken, await puller(stack))
    page = await visit(f"{rig.url}/ui/")
    await page.get_by_label("Tag", exact=True).fill("tiny")
    await page.get_by_role("button", name="Pull").click()
    await expect(page.locator("#pulls li")).to_contain_text(
        ["a pulling abc, 40%", "b failed: it got a damaged", "c pulled"]
    )
    await page.get_by_role("button", name="Cancel").click()
    await until(lambda: slow.hung_up)


async def test_the_report_says_when_it_has_too_little(rig, visit):
    page = await visit(f"{rig.url}/ui/")
    await page.get_by_role("button", name="Find out").click()
    await expect(page.locator("#report")).to_contain_text("30")
    await expect(page.get_by_role("button", name="Save the full report")).to_be_hidden()

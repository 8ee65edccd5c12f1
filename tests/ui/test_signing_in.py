"""The page with keys in the settings."""

from playwright.async_api import expect

from lmedge_lab.standin import Hold
from tests.ui.browsing import PHONE, TAG, fits, sign_in


async def test_it_asks_for_an_admin_key_and_keeps_it_for_the_tab(node, proxy, visit):
    keys = [{"name": "guest", "key": "guest-key"}, {"name": "root", "key": "ключ", "admin": True}]
    rig = await proxy(await node(TAG), keys=keys)
    page = await visit(f"{rig.url}/ui/")
    for key, shown in [("wrong", "is not valid"), ("guest-key", "not an admin key"), ("ключ", "1 of 1")]:
        await sign_in(page, key)
        await expect(page.get_by_text(shown)).to_be_visible()
    await page.reload()
    await expect(page.locator("#choice")).to_contain_text(TAG)
    assert await page.evaluate("[sessionStorage.length, localStorage.length, document.cookie]") == [1, 0, ""]


async def test_signing_out_forgets_the_key_and_all_that_it_read(node, proxy, visit):
    rig = await proxy(await node(TAG), keys=[{"name": "root", "key": "secret", "admin": True}])
    page = await visit(f"{rig.url}/ui/", viewport=PHONE)
    sign_out = page.get_by_role("button", name="Sign out")
    await sign_in(page, "secret")
    await page.locator("#prompt").fill("My diary")
    rig.node.script(Hold(after_lines=1))
    await page.get_by_role("button", name="Send").click()
    await expect(page.locator("#answer-state")).to_contain_text("is answering")
    await expect(sign_out).to_be_visible()
    assert await fits(page)

    await sign_out.click()
    await expect(page.get_by_label("Admin key")).to_be_visible()
    await expect(sign_out).to_be_hidden()
    assert await page.evaluate("sessionStorage.length") == 0
    assert TAG not in await page.content()
    assert await page.locator("#prompt").input_value() != "My diary"
    await sign_in(page, "secret")
    await expect(page.locator(".request")).to_contain_text("cancelled")


async def test_without_keys_there_is_nothing_to_sign_out_of(rig, visit):
    page = await visit(f"{rig.url}/ui/")
    await expect(page.locator("#link")).to_have_text("Live")
    await expect(page.get_by_role("button", name="Sign out")).to_be_hidden()


async def test_a_preview_that_was_refused_for_its_key_is_asked_for_again_with_the_next_poll(node, proxy, visit):
    rig = await proxy(await node(TAG))
    page = await visit(f"{rig.url}/ui/")
    await expect(page.locator("#choice")).to_contain_text(TAG)
    # With the clock stopped, the pause that follows other refusals would never end.
    await page.evaluate("() => { const now = performance.now(); performance.now = () => now }")
    refusal = {"error": {"code": "invalid_api_key", "message": "The API key is not valid."}}
    await page.route("**/explain", lambda route: route.fulfill(status=401, json=refusal))
    await expect(page.locator("#explained")).to_contain_text("The API key is not valid.")
    await page.unroute("**/explain")
    await expect(page.locator("#choice")).to_contain_text(TAG)

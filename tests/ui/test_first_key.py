"""The first key closes the server while the page is polling it without a key."""

import asyncio

from playwright.async_api import expect

from tests.ui.browsing import add_key, polls


async def open_page(rig, visit):
    page = await visit(f"{rig.url}/ui/")
    await expect(page.locator("#key-list")).to_contain_text("There is no key")
    # The page must not give up on a request that the test holds, however slow the machine is.
    await page.evaluate("() => { AbortSignal.timeout = () => undefined }")
    return page


async def hold_next(page, pattern):
    """The next request that matches, which stays in the browser until the test lets it go."""
    held = asyncio.get_running_loop().create_future()
    await page.route(pattern, held.set_result, times=1)
    return await asyncio.wait_for(held, 60)


def refusal(page):
    return page.expect_response(lambda response: response.status == 401, timeout=60_000)


async def expect_never_locked(page):
    await polls(page, 1)
    await expect(page.get_by_label("Revoke me")).to_be_visible()
    await expect(page.locator(".secret")).to_be_visible()
    # Locking would have moved the focus to the field for a key.
    await expect(page.get_by_label("Whose key")).to_be_focused()


async def test_a_poll_that_is_refused_after_the_key_has_come_does_not_lock_the_page(rig, visit):
    page = await open_page(rig, visit)
    poll = await hold_next(page, "**/status")
    await add_key(page, "me")
    await expect(page.locator(".secret")).to_be_visible()
    async with refusal(page):
        await poll.continue_()
    await expect_never_locked(page)


async def test_a_poll_that_is_refused_before_the_key_has_come_does_not_lock_the_page(rig, visit):
    page = await open_page(rig, visit)
    issued = asyncio.get_running_loop().create_future()

    async def issue(route):
        if route.request.method == "POST":
            issued.set_result((route, await route.fetch()))
        else:
            await route.continue_()

    await page.route("**/keys", issue)
    async with refusal(page) as refused:
        await add_key(page, "me")
    await (await refused.value).finished()
    route, reply = await issued
    await route.fulfill(response=reply)
    await expect_never_locked(page)


async def test_the_page_locks_if_someone_else_issued_the_first_key(rig, visit):
    page = await open_page(rig, visit)
    poll = await hold_next(page, "**/status")
    await rig.http.post(f"{rig.url}/lmedge/v1/keys", json={"name": "ann", "admin": True})
    async with refusal(page):
        await add_key(page, "me")
    await poll.continue_()
    await expect(page.get_by_label("Admin key")).to_be_visible()

"""Steps and checks that the browser tests share."""

from playwright.async_api import expect

TAG = "llama3.2:3b"
PHONE = {"width": 375, "height": 700}
DESKTOP = {"width": 1280, "height": 800}


async def fits(page):
    return await page.evaluate("document.documentElement.scrollWidth <= innerWidth")


async def clipped(locator):
    """The text of each element that is too narrow for its content."""
    return await locator.evaluate_all("all => all.filter(e => e.scrollWidth > e.clientWidth).map(e => e.textContent)")


async def keys_of(locator):
    return await locator.evaluate_all("all => all.map(each => each.dataset.key)")


async def why(page, request_id):
    await page.locator(f'.request[data-key="{request_id}"]').click()
    await page.mouse.move(0, 0)
    await expect(page.locator("#why")).to_contain_text(request_id)
    return page.locator("#why")


async def sign_in(page, key):
    await page.get_by_label("Admin key").fill(key)
    await page.keyboard.press("Enter")


async def add_key(page, name):
    # The form ignores Enter while it is still busy with the key before.
    await expect(page.get_by_role("button", name="Add", exact=True)).to_be_enabled()
    await page.get_by_label("Whose key").fill(name)
    await page.keyboard.press("Enter")


async def polls(page, count):
    """Waits until the page has asked for the recent requests that many more times."""
    for _ in range(count):
        await page.wait_for_event("response", lambda response: response.url.endswith("/recent"), timeout=60_000)

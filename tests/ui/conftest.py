import pytest
from playwright.async_api import async_playwright, expect

from tests.programs import program

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
# Only ends a test that is stuck.
expect.set_options(timeout=60_000)


@pytest.fixture
async def visit():
    """Opens a URL in Chromium. A script error, a breach of the CSP or a request to elsewhere fails the test."""
    path, problems = program("chromium", "chromium-browser", "google-chrome"), []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=path, args=FLAGS)

        async def open_page(url, **options):
            page, base = await browser.new_page(**options), url.rpartition("/" if url.startswith("file:") else "/ui")[0]
            page.on("pageerror", problems.append)
            page.on("console", lambda message: "Content Security" in message.text and problems.append(message.text))
            page.on("request", lambda request: request.url.startswith(f"{base}/") or problems.append(request.url))
            await page.goto(url)
            return page

        yield open_page
        await browser.close()
    assert problems == []

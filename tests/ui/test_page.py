"""The page as a whole."""

import asyncio
import re
from dataclasses import replace

import httpx
from aiohttp import web
from aiohttp.test_utils import TestServer
from playwright.async_api import expect

from lmedge_lab.catalog import CATALOG
from lmedge_lab.standin import Answer
from tests.queueing import occupied, queued
from tests.ui.browsing import PHONE, TAG, fits

MARKUP = "<img/src=x/onerror=alert(1)><marquee>"


async def test_an_empty_page_says_what_to_do_and_markup_stays_text_in_every_panel(node, proxy, visit, monkeypatch):
    # Ollama refuses such a name, but a node can be any server.
    monkeypatch.setattr("lmedge_lab.standin.library._NAME", re.compile(".+"))
    model, name = f"{MARKUP}:3b", f"{MARKUP}{'n' * 20}"
    rig = await proxy(
        (await node(replace(CATALOG[TAG], name=model)), {"name": name, "slots": 1}), registry={"store_text": True}
    )
    page = await visit(f"{rig.url}/ui/", viewport=PHONE)
    await expect(page.locator("#recent")).to_contain_text(f"point an OpenAI client at {rig.url}/v1")
    await expect(page.locator("#queue")).to_contain_text("Nothing is waiting")
    await expect(page.locator("#about")).not_to_contain_text("Simulated")

    rig.node.script(Answer(f"Said {MARKUP}"))
    await page.get_by_role("textbox", name="Prompt").fill(f"Asked {MARKUP}")
    await page.get_by_role("button", name="Send").click()
    await expect(page.locator("#answer")).to_have_text(f"Said {MARKUP}")
    await expect(page.locator("#why blockquote")).to_have_text(f"Asked {MARKUP}")
    async with occupied(rig, model="auto"):
        waiting = await queued(rig, rig.chat(model="auto"), rig.chat(model="auto"))
        await expect(page.locator("#queue .position")).to_have_text(["1", "2"])
        await expect(page.locator("#queue .running")).to_contain_text(f"{model} on {name}")
        await expect(page.locator("#nodes")).to_contain_text("1 of 1 slot")
        await expect(page.locator("#nodes .server")).to_contain_text("Ollama 0.")
    await asyncio.gather(*waiting)
    for panel in ("nodes", "recent", "why", "heatmap", "scatter", "choice", "explained", "model", "answer-state"):
        await expect(page.locator(f"#{panel}")).to_contain_text(model)
    await expect(page.locator("#scatter circle")).to_have_count(4)
    await expect(page.locator("main img, marquee")).to_have_count(0)
    assert await fits(page)


async def test_under_a_prefix_it_shows_a_lost_server_and_rests_while_hidden(rig, stack, visit):
    reachable = True

    async def forward(request):
        if not reachable:
            return web.Response(status=502)
        try:
            reply = await rig.http.request(request.method, request.match_info["path"], content=await request.read())
        except httpx.TransportError:
            return web.Response(status=502)
        headers = {name: value for name, value in reply.headers.items() if name in ("content-type", "location")}
        return web.Response(status=reply.status_code, body=reply.content, headers=headers)

    application = web.Application()
    application.router.add_route("*", "/behind/{path:.*}", forward)
    gateway = await stack.enter_async_context(TestServer(application))
    page = await visit(str(gateway.make_url("/behind/ui")))
    await expect(page.locator("#link")).to_have_text("Live")
    reachable = False
    await expect(page.locator("#alerts")).to_contain_text("What you see is from")

    # Headless Chromium never hides a tab.
    hide = """hidden => {
        Object.defineProperty(document, "hidden", {value: hidden, configurable: true});
        let calls = 0;
        const real = window.fetch;
        window.fetch = (...given) => (calls++, real(...given));
        document.dispatchEvent(new Event("visibilitychange"));
        return new Promise((done) => setTimeout(() => done(calls), hidden ? 1200 : 0));
    }"""
    assert await page.evaluate(hide, True) == 0
    reachable = True
    await page.evaluate(hide, False)
    await expect(page.locator("#link")).to_have_text("Live")
    await expect(page.locator("#alerts")).to_be_empty()

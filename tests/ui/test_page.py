import asyncio
import re
from dataclasses import replace

import httpx
from aiohttp import web
from aiohttp.test_utils import TestServer
from playwright.async_api import expect

from lmedge_lab.catalog import CATALOG
from lmedge_lab.standin import Answer, Fault, Hold
from lmedge_proxy.model_ratings import ORDINARY_PROMPTS
from tests.proxy.test_choosing import STRANGER
from tests.queueing import occupied, queued
from tests.rig import HARD

TAG = "llama3.2:3b"
MARKUP = "<img/src=x/onerror=alert(1)><marquee>"
PHONE = {"width": 375, "height": 700}


async def fits(page):
    return await page.evaluate("document.documentElement.scrollWidth <= innerWidth")


async def why(page, request_id):
    await page.locator(f'.request[data-key="{request_id}"]').click()
    await page.mouse.move(0, 0)
    await expect(page.locator("#why")).to_contain_text(request_id)
    return page.locator("#why")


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


async def test_each_kind_of_trace_is_explained_and_the_keyboard_keeps_its_place(node, proxy, visit):
    tags = ("llama3.1:8b", "llama3.2:1b", "nomic-embed-text:latest")
    rig = await proxy(*[await node(*tags) for _ in range(3)], cache={"enabled": True})
    rig.nodes[0].script(Fault("status"))
    retried = await rig.post(model="llama3.2:1b")
    await rig.post(model="auto", temperature=0)
    cached = await rig.post(model="auto", temperature=0)
    refused = await rig.post(model="missing")
    embedded = await rig.http.post("/v1/embeddings", json={"model": "nomic-embed-text", "input": ["a", "b"]})
    routed = (await rig.chat(HARD, model="auto")).lmedge["id"]

    page = await visit(f"{rig.url}/ui/")
    for reply, words in [
        (cached, "came from the cache"),
        (refused, "404 model_not_found"),
        (embedded, "only the node was chosen"),
        (retried, "Retried after node_error: Node a failed"),
    ]:
        await expect(await why(page, reply.headers["x-request-id"])).to_contain_text(words)
    told = await why(page, routed)
    await expect(told.locator(".chosen")).to_contain_text("llama3.1:8b")
    await expect(told.locator(".chosen rect.decode")).to_have_count(1)
    await expect(told).to_contain_text("Rejected: accuracy")
    await expect(told.locator(".rejected rect.short").first).to_be_visible()

    await page.keyboard.press("ArrowDown")
    below = embedded.headers["x-request-id"]
    await expect(told).to_contain_text(below)
    newest = (await rig.chat(model="auto")).lmedge["id"]
    await expect(page.locator(".request").first).to_have_attribute("data-key", newest)
    await expect(page.locator('.request[aria-selected="true"]:focus')).to_have_attribute("data-key", below)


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


async def test_each_accuracy_has_its_basis_and_an_assumed_one_is_never_exact(node, proxy, visit):
    rig = await proxy(await node(STRANGER, "llama3.2:1b"))
    page = await visit(f"{rig.url}/ui/", viewport=PHONE)
    await page.locator("#prompt").fill(HARD)
    assumed, published = (page.locator("#explained li.candidate").nth(i).locator("> :last-child") for i in (0, 1))
    await expect(assumed).to_have_text(re.compile(r"^\d*[05]–\d*[05]%assumed$"))
    await expect(published).to_have_text(re.compile(r"^\d+%published$"))
    await expect(page.locator("#explained")).to_contain_text(re.compile(r"floor at about \d*[05]%"))
    for kind, prompt in ORDINARY_PROMPTS.items():
        await rig.chat(prompt, "auto")
        await expect(page.locator(".heatmap")).to_contain_text("knowledge" if kind == "tools" else kind)
    assert await fits(page)


async def test_a_negative_price_is_drawn_left_of_zero_and_a_block_is_named(node, proxy, visit):
    rig = await proxy((await node(TAG), {"slots": 1}))
    async with occupied(rig):
        explanation = await rig.explain("Hello")
    parts = {"wait_s": 1, "load_s": 2, "prefill_s": 0, "decode_s": 1, "network_s": 0, "others_s": -1, "total_s": 3}
    explanation["candidates"][0]["cost"] |= parts
    page = await visit(f"{rig.url}/ui/")
    await page.route("**/explain", lambda route: route.fulfill(json=explanation))
    await page.get_by_role("slider").press("End")
    await expect(page.locator("#explained")).to_contain_text("others −1.0 s")
    await expect(page.locator("#explained")).to_contain_text("Must wait: no slot is free")
    spans = "bars => bars.map(bar => [bar.classList[0], bar.x.baseVal.valueAsString, bar.width.baseVal.valueAsString])"
    assert await page.locator("#explained .cost rect").evaluate_all(spans) == [
        ["wait", "20%", "20%"],
        ["load", "40%", "40%"],
        ["decode", "80%", "20%"],
        ["others", "0%", "20%"],
    ]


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


async def test_it_asks_for_an_admin_key_and_keeps_it_for_the_tab(node, proxy, visit):
    keys = [{"name": "guest", "key": "guest-key"}, {"name": "root", "key": "ключ", "admin": True}]
    rig = await proxy(await node(TAG), keys=keys)
    page = await visit(f"{rig.url}/ui/")
    for key, shown in [("wrong", "is not valid"), ("guest-key", "not an admin key"), ("ключ", "1 of 1")]:
        await page.get_by_label("Admin key").fill(key)
        await page.keyboard.press("Enter")
        await expect(page.get_by_text(shown)).to_be_visible()
    await page.reload()
    await expect(page.locator("#choice")).to_contain_text(TAG)
    assert await page.evaluate("[sessionStorage.length, localStorage.length, document.cookie]") == [1, 0, ""]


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

"""How the page explains a decision."""

import re

from playwright.async_api import expect

from lmedge_lab.standin import Fault
from lmedge_proxy.model_ratings import ORDINARY_PROMPTS
from tests.dialects import embedding
from tests.proxy.test_choosing import STRANGER
from tests.queueing import occupied
from tests.rig import HARD
from tests.ui.browsing import PHONE, TAG, fits, why


async def test_each_kind_of_trace_is_explained(node, proxy, visit):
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


async def test_a_pin_is_given_as_the_reason(node, proxy, visit):
    rig = await proxy(await node(TAG, embedding.NARROW), await node(TAG, embedding.NARROW))
    pin = {"lmedge": {"node": "b"}}
    pinned = [await rig.post(**pin), *[await embedding.post(rig, embedding.texts(n), **pin) for n in (1, 200)]]
    free = await rig.post()
    page = await visit(f"{rig.url}/ui/")
    for reply in pinned:
        told = await why(page, reply.headers["x-request-id"])
        await expect(told).to_contain_text("The request was pinned to b")
        await expect(told).not_to_contain_text(re.compile("node was chosen|placed by itself"))
    await expect(await why(page, free.headers["x-request-id"])).not_to_contain_text("pinned")

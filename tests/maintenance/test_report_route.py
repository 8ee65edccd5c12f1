"""The report, as the server gives it. `tests/lab/test_replay.py` holds what it says."""

import asyncio

from lmedge.server.reporting import Reporter
from lmedge_proxy.errors import RequestError
from tests.rig import until

REPORT = "/lmedge/v1/report"


async def test_an_admin_gets_the_report_of_all_that_has_been_served(node, proxy):
    keys = [{"name": "me", "key": "any", "admin": True}, {"name": "kid", "key": "theirs"}]
    rig = await proxy(await node("llama3.2:3b"), keys=keys)
    assert (await rig.http.get(REPORT, headers={"x-api-key": "theirs"})).status_code == 403
    rig.http.headers["x-api-key"] = "any"
    assert (await rig.get(REPORT))["verdict"] == "too_few"
    for _ in range(30):
        await rig.chat()
    assert (await rig.get(REPORT, since="1h"))["requests"] == 30
    page = await rig.http.get(REPORT, params={"format": "html"})
    assert (page.headers["content-type"], "Which models answered" in page.text) == ("text/html; charset=utf-8", True)


async def test_a_failure_is_told_and_a_client_that_leaves_ends_the_work(node, proxy, monkeypatch):
    states = []

    async def make(self, settings, since, until, form):
        if form == "html":
            raise RequestError(503, "report_failed", "It broke.")
        try:
            states.append("begun")
            await asyncio.Event().wait()
        finally:
            states.append("ended")

    monkeypatch.setattr(Reporter, "make", make)
    rig = await proxy(await node("llama3.2:3b"))
    assert (await rig.get(REPORT, format="html"))["error"]["code"] == "report_failed"
    asking = asyncio.ensure_future(rig.get(REPORT))
    await until(lambda: states)
    asking.cancel()
    await until(lambda: states == ["begun", "ended"])

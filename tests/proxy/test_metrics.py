"""Metrics, the log, and the page's two routes."""

import asyncio
import json
import logging
import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families

from lmedge.server.logs import JsonLines
from tests.programs import program
from tests.queueing import occupied, queued
from tests.rig import HARD, until

SMALL, LARGE = "llama3.2:3b", "llama3.1:8b"


async def scrape(rig):
    """Returns a function that sums the samples of a name that have the given labels."""
    families = text_string_to_metric_families((await rig.http.get("/metrics")).text)
    samples = [sample for family in families for sample in family.samples]

    def total(name, **labels):
        found = [s.value for s in samples if s.name == f"lmedge_{name}" and labels.items() <= s.labels.items()]
        assert found, name
        return sum(found)

    return total


async def test_they_follow_prometheus_conventions(rig):
    await rig.chat()
    text = (await rig.http.get("/metrics")).content
    checked = subprocess.run([program("promtool"), "check", "metrics"], input=text, capture_output=True)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, b"")


async def test_what_was_given_up_and_saved_is_what_explain_predicts(node, proxy):
    rig = await proxy(await node(SMALL, LARGE), routing={"theta": 1})
    chosen, best = (await rig.explain(HARD))["candidates"]
    assert (chosen["model"], best["model"]) == (SMALL, LARGE)
    await rig.chat(HARD, "auto")
    total, (ours, theirs) = await scrape(rig), (chosen["predictions"], best["predictions"])
    assert total("accuracy_given_up_total") == pytest.approx(theirs["accuracy"] - ours["accuracy"], abs=1e-5)
    assert total("best_accuracy_total") == pytest.approx(theirs["accuracy"], abs=1e-5)
    assert total("time_saved_seconds_total") == pytest.approx(theirs["time_s"] - ours["time_s"], abs=1e-4)

    await rig.chat(HARD, "auto:best")
    after = await scrape(rig)
    for name in ("accuracy_given_up_total", "time_saved_seconds_total", "time_lost_seconds_total"):
        assert after(name) == total(name)
    assert (after("decisions_total"), after("candidates_rejected_total", reason="accuracy")) == (2, 1)


async def test_loads_and_prediction_errors(rig):
    first, _ = await rig.chat(), await rig.chat()
    for _ in range(2):
        await rig.http.post("/lmedge/v1/feedback", json={"id": first.id, "correct": True})
    total, traces = await scrape(rig), await rig.traces()
    assert total("model_loads_total", tag=SMALL, node="a") == total("model_resident", tag=SMALL) == 1
    sizes = [(t["predictions"]["response_tokens"], t["observations"]["response_tokens"]) for t in traces]
    assert total("prediction_error_ratio_sum", predictor="response_size") == pytest.approx(
        sum(abs(predicted - actual) / actual for predicted, actual in sizes)
    )
    assert total("prediction_error_ratio_sum", predictor="accuracy") == 1 - traces[1]["predictions"]["accuracy"]
    assert total("prediction_error_ratio_count", predictor="time") == 2


async def test_the_queue_is_in_order_and_each_ticket_is_deferred_once(node, proxy, redis_url):
    rig = await proxy(await node(SMALL), redis=redis_url)
    async with occupied(rig):
        background = {"extra_body": {"lmedge": {"priority": "background"}}}
        waiting = await queued(rig, rig.chat("later", **background), rig.chat("sooner"))
        queue = await rig.get("/lmedge/v1/queue")
    later, sooner = await asyncio.gather(*waiting)
    assert [(entry["position"], entry["id"], entry["node"]) for entry in queue["waiting"]] == [
        (1, sooner._request_id, "a"),
        (2, later._request_id, "a"),
    ]
    assert 0 < queue["waiting"][0]["expected_wait_s"] < queue["waiting"][1]["expected_wait_s"]
    assert (queue["waiting_total"], [entry["model"] for entry in queue["running"]]) == (2, [SMALL])
    total = await scrape(rig)
    assert total("deferrals_total") == total("deferrals_total", reason="slots") == 2


async def test_a_deferral_names_the_limit_that_binds_beside_a_free_slot(node, proxy):
    rig = await proxy((await node(SMALL, LARGE), {"slots": 2, "memory_gb": 7}))
    async with occupied(rig):
        [waiting] = await queued(rig, rig.chat(model=LARGE))
    await waiting
    total = await scrape(rig)
    assert total("deferrals_total") == total("deferrals_total", reason="memory") == 1


async def test_each_request_has_one_line_and_each_error_is_counted(node, proxy, caplog):
    caplog.set_level(logging.INFO, "lmedge_proxy.request_log")
    rig = await proxy(await node(SMALL), keys=[{"name": "me", "key": "any"}])
    mine = {"x-api-key": "any"}
    replies = [await rig.post(headers=mine), await rig.post(headers=mine, model="no\nsuch"), await rig.post()]
    await until(lambda: len(caplog.records) == 3)
    lines = [json.loads(JsonLines().format(record)) for record in caplog.records]
    assert [(line["id"], line["outcome"], line["code"]) for line in lines] == [
        (reply.headers["x-request-id"], *ending)
        for reply, ending in zip(
            replies, [("ok", None), ("refused", "model_not_found"), ("refused", "invalid_api_key")], strict=True
        )
    ]
    assert (lines[0]["model"], lines[0]["node"], lines[0]["owner"]) == (SMALL, "a", "me")
    assert "such" not in caplog.text
    total = await scrape(rig)
    assert [total("rejections_total", reason=code) for code in ("model_not_found", "invalid_api_key")] == [1, 1]
    for path in ("/lmedge/v1/queue", "/lmedge/v1/recent"):
        assert (await rig.http.get(path, headers=mine)).status_code == 403


async def test_recent_requests_in_brief(rig):
    await rig.chat()
    answer = await rig.chat(HARD)
    await rig.post(model="nope")
    refused, answered = (await rig.get("/lmedge/v1/recent", limit=2))["data"]
    assert (refused["outcome"], refused["error_code"], refused["node"]) == ("refused", "model_not_found", None)
    assert (answered["id"], answered["kind"], answered["model"]) == (answer._request_id, "maths", SMALL)
    assert answered["predicted_s"] == pytest.approx(answer.lmedge["predicted_s"], abs=1e-3)

import asyncio
import sys
import threading
from dataclasses import replace
from typing import get_args

import pytest

from lmedge_config.schema import PolicyName
from lmedge_lab import devices
from lmedge_router.policies import bilp
from tests.queueing import occupied, prompts, queued
from tests.rig import HARD, until, user

pytestmark = pytest.mark.usefixtures("steady_clock")

TAG = "llama3.2:3b"
SIZES = ("llama3.2:1b", TAG, "llama3.1:8b")
BILP = {"policy": "bilp", "epochs": "events"}


@pytest.mark.parametrize("policy", get_args(PolicyName))
async def test_every_policy_serves_a_burst_within_slots_and_theta(node, proxy, redis_url, policy):
    nodes = [await node(*SIZES) for _ in range(2)]
    rig = await proxy(*nodes, redis=redis_url, routing={"policy": policy, "epoch_s": 0.02})
    replies = await asyncio.gather(*(rig.chat(f"{HARD} {i}", "auto") for i in range(6)))
    assert [(reply.model, reply.choices[0].finish_reason) for reply in replies] == [("llama3.1:8b", "stop")] * 6
    assert (sum(len(n.requests) for n in nodes), max(n.peak_active for n in nodes)) == (6, 1)
    assert [trace["placement"]["policy"] for trace in await rig.traces()] == [policy] * 6


@pytest.mark.parametrize(
    ("policy", "epochs", "status"),
    [("paper", None, 503), ("lmedge", "fixed", 503), ("paper", "events", 200)],
)
async def test_a_fixed_epoch_keeps_a_request_from_an_idle_node_until_it_ends(node, proxy, policy, epochs, status):
    routing = {"policy": policy, "epochs": epochs, "epoch_s": 1e12, "max_wait_s": 20 if status == 200 else 0.1}
    rig = await proxy(await node(TAG), routing=routing)
    assert ((await rig.post()).status_code, len(rig.node.requests)) == (status, int(status == 200))


class PausedSolver:
    def __init__(self, solve):
        self._solve = solve
        self.begun, self.released = threading.Event(), threading.Event()

    def __call__(self, *arguments):
        self.begun.set()
        self.released.wait(20)
        return self._solve(*arguments)


@pytest.fixture
def solver(monkeypatch):
    paused = PausedSolver(bilp.best_choices)
    monkeypatch.setattr(bilp, "best_choices", paused)
    yield paused
    paused.released.set()


async def test_the_server_answers_and_clients_come_and_go_during_a_solve(node, proxy, solver):
    rig = await proxy(await node(TAG), routing=BILP | {"epoch_s": 600})
    leaves = asyncio.create_task(rig.chat("leaves"))
    await until(solver.begun.is_set)
    assert (await rig.http.get("/healthz")).status_code == 200
    [stays] = await queued(rig, rig.chat("stays"))
    leaves.cancel()
    await rig.until_status(waiting=1)
    assert not rig.node.requests
    solver.released.set()
    await stays
    assert prompts(rig.node) == ["stays"]


async def test_a_solution_is_not_followed_to_a_node_that_has_gone_meanwhile(node, proxy, solver):
    rig = await proxy(await node(TAG), await node(TAG), discovery_s=0.02, routing=BILP)
    requests = asyncio.gather(rig.chat(), rig.chat())
    await until(solver.begun.is_set)
    await rig.node.stop()
    await rig.until_status(lambda status: not status["nodes"][0]["healthy"])
    solver.released.set()
    assert [reply.lmedge["node"] for reply in await requests] == ["b", "b"]
    assert [trace["retried"] for trace in await rig.traces()] == [[], []]


async def test_the_heuristic_stands_in_for_a_solver_that_runs_out_of_time(node, proxy, monkeypatch):
    limits_s = []

    def find_nothing(choices, limits, limit_s):
        limits_s.append(limit_s)
        return [], False

    monkeypatch.setattr(bilp, "best_choices", find_nothing)
    rig = await proxy(await node(TAG), routing=BILP | {"solver_s": 0.25})
    assert ((await rig.chat()).model, set(limits_s)) == (TAG, {0.25})


@pytest.mark.parametrize("fault", ["missing", "raises"])
async def test_the_heuristic_stands_in_for_a_broken_solver(node, proxy, monkeypatch, caplog, fault):
    if fault == "missing":
        monkeypatch.setitem(sys.modules, "pulp", None)
    else:
        monkeypatch.setattr(bilp, "best_choices", lambda *_: 1 / 0)
    rig = await proxy(await node(TAG), routing=BILP)
    assert [(await rig.post()).status_code for _ in range(2)] == [200, 200]
    assert caplog.messages.count("The solver failed, so the paper's heuristic stands in") == 1


@pytest.mark.parametrize(
    ("bulk_is", "ann_is"),
    [
        # A key gains nothing by claiming many users.
        (lambda i: {"user": f"user {i}"}, {"headers": {"authorization": "Bearer own-key"}}),
        (lambda _: {"user": "bulk"}, {"user": "ann"}),
        (lambda _: {"headers": {"X-OpenWebUI-User-Id": "bulk"}}, {"headers": {"X-OpenWebUI-User-Id": "ann"}}),
    ],
    ids=["key", "body", "header"],
)
async def test_one_users_many_requests_do_not_hold_up_anothers_one(node, proxy, bulk_is, ann_is):
    keys = [{"name": name, "key": f"{name}-key", "admin": True} for name in ("shared", "own")]
    rig = await proxy(await node(TAG), keys=keys)
    rig.http.headers["authorization"], rig.sdk.api_key = "Bearer shared-key", "shared-key"
    async with occupied(rig):
        bulk = [asyncio.create_task(rig.post(**bulk_is(i))) for i in range(8)]
        await rig.until_status(waiting=8)
        ann = await queued(rig, rig.post(messages=user("Hello there"), **ann_is))
    await asyncio.gather(*bulk, *ann)
    assert prompts(rig.node).index("Hello there") <= 2


@pytest.mark.parametrize(("energy_weight", "chosen"), [(0, "a"), (0.1, "b")])
async def test_an_energy_weight_trades_time_for_joules(node, proxy, energy_weight, chosen):
    fast, frugal = {"watts": 400}, {"watts": 10, "bandwidth_mbps": 0.001}
    rig = await proxy((await node(TAG), fast), (await node(TAG), frugal), routing={"energy_weight": energy_weight})
    best = (await rig.explain("Hello", TAG))["candidates"][0]
    assert best["cost"]["energy_s"] == pytest.approx(energy_weight * 10 * best["predictions"]["time_s"], abs=1e-5)
    assert (best["node"], (await rig.chat()).lmedge["node"]) == (chosen, chosen)


async def test_explain_agrees_with_what_then_happens(node, proxy):
    quick = replace(devices.RTX_3060, max_resident=3)
    nodes = [await node(*tags, device=quick, time_scale=0.01) for tags in (SIZES[:2], SIZES[2:])]
    rig = await proxy(*nodes)
    chosen = []
    for prompt, model in (("hi", "auto"), (HARD, "auto"), (HARD, "auto/llama3.2")):
        chosen.append((await rig.explain(prompt, model))["chosen"])
        reply = await rig.chat(prompt, model)
        assert {"node": reply.lmedge["node"], "model": reply.model} == chosen[-1]
    assert [choice["node"] for choice in chosen[1:]] == ["b", "a"]

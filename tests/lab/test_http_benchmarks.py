"""The runs here are far too quick to time anything, so only counts are checked."""

import pytest

from lmedge_lab.benchmarks.agreement import agreement_lines, measure_agreement
from lmedge_lab.benchmarks.cold_start import cases, cold_start_lines, measure_cold_start
from lmedge_lab.benchmarks.oracle import Arrival, greedy
from lmedge_lab.catalog import SimulatedTag
from lmedge_lab.devices import Device
from lmedge_lab.prompt_text import Prompt

TAG = SimulatedTag("one:1b", 10**9, "Q8_0", 10**9)
# 100 and 25 answer tokens a second, 100 and 50 prompt tokens a second, and loads of 2 s and 4 s.
DEVICES = [Device("fast", 100, 100, 0.5, memory_gb=8), Device("slow", 25, 50, 0.25, memory_gb=8)]
ARRIVALS = [
    Arrival(0, Prompt("a", 100), 900),
    Arrival(1, Prompt("b", 100), 100),
    Arrival(2, Prompt("c", 100), 100),
    Arrival(400, Prompt("d", 100), 100),
]


@pytest.mark.parametrize(
    ("loaded", "nodes", "response_s"),
    [
        # The second ends at 1 + 2 + 4 on the slow node, the third at 10 + 1 + 1 on the fast, and the last loads again.
        (True, [0, 1, 0, 0], [10, 6, 10, 4]),
        # The second ends at 1 + 4 + 2 + 4 on the slow node, and the third at 12 + 1 + 1 on the fast.
        (False, [0, 1, 0, 0], [12, 10, 12, 4]),
    ],
)
def test_the_oracle_gives_each_request_to_the_node_that_ends_it_soonest(loaded, nodes, response_s):
    served = greedy(ARRIVALS, DEVICES, TAG, loaded)
    assert [each.node for each in served] == nodes
    assert [each.response_s for each in served] == pytest.approx(response_s)


def test_the_oracle_does_not_prefill_what_is_cached():
    first = Arrival(0, Prompt("x" * 361, 100), 100)
    served = greedy([first, first._replace(at_s=5)], DEVICES, TAG, loaded=True)
    assert [each.response_s for each in served] == pytest.approx([2, 1.01])


def test_agreement_answers_every_request_on_both_sides():
    (pair,) = measure_agreement(["lmedge"], seeds=1, requests=4, rate=0.15, speedup=10_000, at_once=1)
    assert (len(pair.simulated), len(pair.real)) == (4, 4)
    assert next(agreement_lines([pair])).startswith("lmedge, 4 requests")


def test_cold_start_answers_and_traces_every_request_and_ignores_the_users_settings(monkeypatch):
    monkeypatch.setenv("LMEDGE_POLICY", "random")
    chosen = list(cases(seeds=1, requests=5, speedup=10_000))
    assert len(chosen) == 4
    (trial,) = measure_cold_start(chosen[-1:], at_once=1)
    assert (len(trial.replies), len(trial.traces), len(trial.oracle)) == (5, 5, 5)
    assert {(trace.outcome, trace.placement.policy, trace.placement.cold) for trace in trial.traces} == {
        ("ok", "lmedge", False)
    }
    assert next(cold_start_lines([trial], skipped=2)) == "8:4:2:1:1, models loaded, 3 requests after the first 2"

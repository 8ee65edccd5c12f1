from pathlib import Path

import pytest

from lmedge_lab.benchmarks.planning import check_planning
from lmedge_lab.benchmarks.targets import check_targets


@pytest.fixture
def small():
    Path("small.yaml").write_text("{extends: home, rates: [0.1], requests: 60, warm_up: 1}")
    return ["small.yaml"]


def test_the_default_policy_beats_every_baseline_at_home(small):
    own, *baselines = (found for _, found in check_targets(small, None, seeds=1))
    assert (own["times lmedge's"], own["served"], len(baselines)) == (1, 1, 4)
    assert all(found["times lmedge's"] > 1.1 for found in baselines)


def test_the_planning_benchmark_times_each_planner(small):
    names = [name.partition(": ")[2] for name, _ in check_planning(small, None, size=7, repeats=1)]
    assert names[1:4] == ["bilp, 7 tickets", "lmedge, 7 tickets", "lmedge, 70 tickets"]

"""The benchmarks on real nodes run, at their smallest. Their figures are not judged here."""

import numpy as np
import pytest

from lmedge_lab.benchmarks.real.chats import make_chats
from lmedge_lab.benchmarks.real.race import Race, figures, run_race
from tests.programs import program


async def test_the_race_runs(ollama_models):
    program("haproxy")
    race = Race(ollama_models, "llama-server", "warm", ("lmedge", "haproxy-first"), (1,), 1, 2, capacity=3.0)
    found = {name: measures async for name, measures in run_race(race)}
    own, rival = found["load 1, lmedge"], found["load 1, haproxy-first"]
    assert rival["first's mean over it"] == pytest.approx(own["mean s"] / rival["mean s"])


def test_the_chats_have_the_load_that_is_asked_for_and_depend_only_on_the_seed():
    chats = make_chats(50, requests_s=2, seed="a")
    assert chats[-1].start_s == pytest.approx(75)
    assert chats == make_chats(50, 2, "a") != make_chats(50, 2, "b")


def test_an_interval_holds_the_true_ratio_and_is_narrow_when_the_chats_agree():
    times_s = np.random.default_rng(0).exponential(size=(40, 3))
    alike, unrelated = figures(2 * times_s, times_s), figures(2 * times_s[::-1], times_s)
    assert [alike[name] for name in ("mean from", "mean to", "p95 from", "p95 to")] == pytest.approx([0.5] * 4)
    assert unrelated["mean from"] < 0.45 < 0.55 < unrelated["mean to"]

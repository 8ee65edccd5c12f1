"""The evaluations, on small generated files whose right scores are known."""

import csv
import gzip
import json
import random

import pytest

from lmedge_lab.evaluation.outcomes import FIVE_TAGS
from lmedge_lab.evaluation.synthetic import synthetic_prompt
from lmedge_lab.evaluation.timings_check import check_timings
from lmedge_lab.evaluation.trained_check import check_reuse, check_trained


def write_csv(path, rows):
    with gzip.open(path, "wt", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


@pytest.fixture
def coin_tosses(tmp_path):
    """Each prompt is right for all tags or wrong for all, by chance: only a leak can predict that."""
    chance, folder = random.Random(0), tmp_path / "zeroeval"
    folder.mkdir()
    with gzip.open(folder / "prompts.jsonl.gz", "wt") as file:
        for i in range(150):
            print(json.dumps({"id": str(i), "task": "toss", "prompt": synthetic_prompt(chance, 60)}), file=file)
    tosses = [int(chance.random() < 0.5) for _ in range(150)]
    rows = [
        {"prompt_id": i, "model": m, "quant": "", "correct": toss, "response_chars": 99 + i}
        for i, toss in enumerate(tosses)
        for m in FIVE_TAGS
    ]
    write_csv(folder / "outcomes.csv.gz", rows)
    return tmp_path


def test_the_split_by_prompt_does_not_leak_and_the_split_by_row_does(coin_tosses):
    found = dict(check_trained(coin_tosses))
    assert found["split by prompt, seed 0"]["F1"] < 0.62
    assert found["split by ROW, seed 0"]["F1"] > 0.8


def test_reuse_helps_only_where_a_question_was_asked_before(coin_tosses):
    brier = {name: found["Brier"] for name, found in check_reuse(coin_tosses)}
    assert brier["asked before, with reuse"] < 0.15 < 0.22 < brier["asked before, without reuse"]
    assert brier["new question, with reuse"] == brier["new question, without reuse"]


def test_a_request_is_predicted_before_it_is_seen(tmp_path):
    """Every other request takes 1.2 times as long, which no estimate made beforehand can follow."""
    same = {"prompt": "Hi", "model": "smollm2:135m-q8_0", "threads": 1, "num_ctx": 2048, "done_reason": "stop"}
    same |= {
        "prompt_eval_count": 0,
        "prompt_eval_duration": 0,
        "eval_count": 100,
        "load_duration": 0,
        "rss_bytes": 10**8,
    }
    rows = [same | {"eval_duration": s * 1e9, "total_duration": s * 1e9, "cpu_s": 2 * s} for s in [1, 1.2] * 30]
    write_csv(tmp_path / "timings.csv.gz", rows)
    found = dict(check_timings(tmp_path / "timings.csv.gz"))
    assert found["time: running estimates, last 30%"]["median error"] == pytest.approx(0.1, abs=0.02)
    assert found["compute: running estimates, last 30%"]["median error"] == pytest.approx(0, abs=1e-6)

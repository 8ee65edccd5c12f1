import csv
import json
from pathlib import Path

import numpy as np

from lmedge_lab.evaluation.synthetic import HARD_WORD
from lmedge_lab.reports.training_data import as_data
from lmedge_predictors.training.measures import regression
from lmedge_predictors.training.trainer import Result


async def test_import_then_train_then_serve(lmedge, node):
    assert "no traces" in (await lmedge.run("train"))[1]
    with Path("labels.csv").open("w", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(["prompt", "model", "correct"])
        for i in range(300):
            prompt = f"Tell me about {HARD_WORD if i % 2 else 'gardens'} in case{i}"
            rows.writerows(
                [[prompt, "llama3.2:1b", i % 2 == 0], [prompt, "llama3.1:8b", True], [prompt, "<i>x", i % 2]]
            )
    assert (await lmedge.run("traces", "import", "labels.csv"))[0] == 0

    code, output = await lmedge.run("train")
    assert code == 0
    assert all(word in output for word in ("naive baseline", "xgboost", "lightgbm", "F1", "calibration error"))
    assert output.count("too few observations") == 4
    report = Path("data/models/report.html").read_text("utf-8")
    assert ("Feature importances" in report, "<svg" in report, "<i>" in report) == (True, True, False)
    results = {result["target"]: result for result in json.loads((await lmedge.run("train", "--json"))[1])}
    assert (results["accuracy"]["decision"], results["time"]["decision"]) == ("kept_trees", "too_few")
    measures = results["accuracy"]["measures"]
    assert set(measures) == {"naive_baseline", "prior_and_running_estimates", "trees_in_use", "xgboost", "lightgbm"}
    assert set(measures["xgboost"]) == {"precision", "recall", "f1", "calibration_error", "brier"}

    server = await lmedge.start("serve", "--node", (await node("llama3.2:1b", "llama3.1:8b")).url)
    for topic, tag in (("gardens", "llama3.2:1b"), (HARD_WORD, "llama3.1:8b")):
        assert (
            f"Chosen: {tag}"
            in (await lmedge.run("explain", f"Tell me about {topic} in autumn", "--url", server.url))[1]
        )
    assert "Trained models: accuracy" in (await lmedge.run("status", "--url", server.url))[1]


async def test_training_clears_away_a_model_that_cannot_be_used(lmedge):
    Path("labels.csv").write_text("prompt,model,correct\nWhy?,llama3.2:1b,1\n")
    await lmedge.run("traces", "import", "labels.csv")
    manifest = Path("data/models/accuracy.json")
    manifest.parent.mkdir()
    manifest.write_text('{"format": 3, "feature_version": 1}')
    code, output = await lmedge.run("train")
    assert (code, "has format 3" in output, manifest.exists()) == (0, True, False)


def test_measures_as_data_have_plain_names_and_no_nan():
    result = Result("time", "s", 2, 2, measures={"xgboost": regression(np.ones(2), np.full(2, 3.0))})
    assert as_data(result)["measures"] == {"xgboost": {"r2": None, "rmse": 2.0, "log_r2": None, "median_error": 2.0}}

import csv
import json
from pathlib import Path

from lmedge_lab.evaluation.synthetic import HARD_WORD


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
    decisions = {
        result["target"]: result["decision"] for result in json.loads((await lmedge.run("train", "--json"))[1])
    }
    assert decisions["accuracy"] == "kept trees"

    server = await lmedge.start("serve", "--node", (await node("llama3.2:1b", "llama3.1:8b")).url)
    for topic, tag in (("gardens", "llama3.2:1b"), (HARD_WORD, "llama3.1:8b")):
        assert (
            f"Chosen: {tag}"
            in (await lmedge.run("explain", f"Tell me about {topic} in autumn", "--url", server.url))[1]
        )
    assert "Trained models: accuracy" in (await lmedge.run("status", "--url", server.url))[1]

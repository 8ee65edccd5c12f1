"""Compares the graders with published labels: `python -m lmedge_lab.graders.check FOLDER`.

The folder holds prompts.jsonl.gz (id, task, question, answer), responses.jsonl.gz (prompt_id, model,
response) and outcomes.csv.gz (prompt_id, model, correct).

The labels are not ground truth: ZeroEval's rule takes the first number, or the exact string, in the JSON `answer`
field. Most disagreements are the rule's, as where it takes the 8 of "8 - 4 = 4", or a Python value is spelled another
way. The grader is wrong where a reply reaches no answer but happens to end on the key, and cannot read other bases.
"""

import argparse
import csv
import gzip
import json
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

from lmedge_lab.graders.extraction import stated_answers, without_thinking
from lmedge_lab.graders.number import grade_number
from lmedge_lab.graders.text import grade_text

_TEXT_TASKS = ("cruxeval",)


def compare(folder: Path, show: bool = False) -> dict[str, Counter[tuple[bool, bool]]]:
    """For each task, how often each pair of (label, grade) occurs."""
    prompts = {row["id"]: row for row in _rows(folder / "prompts.jsonl.gz")}
    labels = {(row["prompt_id"], row["model"]): row["correct"] == "1" for row in _rows(folder / "outcomes.csv.gz")}
    tallies: dict[str, Counter[tuple[bool, bool]]] = defaultdict(Counter)
    for row in _rows(folder / "responses.jsonl.gz"):
        prompt, reply = prompts[row["prompt_id"]], without_thinking(row["response"])
        if prompt["task"] in _TEXT_TASKS:
            grade = grade_text(reply, prompt["answer"])
        else:
            grade = grade_number(reply, prompt["answer"], prompt["question"])
        label = labels[row["prompt_id"], row["model"]]
        tallies[prompt["task"]][label, grade] += 1
        if show and label != grade:
            said = next(stated_answers(reply), f"(unmarked) {reply[-80:]}")
            print(f"{prompt['id']} {row['model']} label={label:d} key={prompt['answer']!a} said={said[:120]!a}")
    return tallies


def _rows(path: Path) -> list[dict[str, Any]]:
    with gzip.open(path, "rt", encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file) if ".csv" in path.suffixes else map(json.loads, file))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m lmedge_lab.graders.check", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--show", action="store_true", help="list every disagreement")
    arguments = parser.parse_args()
    try:
        tallies = compare(arguments.folder, arguments.show)
    except OSError as error:
        parser.error(str(error))
    print(f"{'task':<10} {'grader':<7} {'replies':>7} {'agree':>7} {'only label right':>17} {'only grader right':>18}")
    for task, tally in tallies.items():
        agreement = (tally[True, True] + tally[False, False]) / tally.total()
        grader = "text" if task in _TEXT_TASKS else "number"
        counts = f"{tally[True, False]:>17} {tally[False, True]:>18}"
        print(f"{task:<10} {grader:<7} {tally.total():>7} {agreement:>7.2%} {counts}")


if __name__ == "__main__":
    main()

"""Reads published results into one list: a model's score on a benchmark, with thinking on or off."""

import csv
import gzip
from collections import defaultdict
from collections.abc import Iterable, Iterator
from importlib.resources import files
from pathlib import Path
from statistics import mean
from typing import NamedTuple

from lmedge_config.kinds import Kind
from lmedge_lab.catalogue.facts import known_generations

MAKERS = "makers"
_CREDIT = "# Credit: "

# The kind that each benchmark shows, and the score of a blind guess. Any other benchmark is left out:
# ARC and BFCL as makers report them mix several tests under one name, and the rest are too small or measure no ability.
_BENCHMARKS: dict[str, tuple[Kind, float]] = {
    **dict.fromkeys(("gpqa",), ("science", 0.15)),
    **dict.fromkeys(("mmlu-pro", "mmlu_pro", "mt-bench stem"), ("science", 0.0)),
    **dict.fromkeys(("mmlu",), ("knowledge", 0.2)),
    **dict.fromkeys(
        (
            *("life_in_the_uk", "simpleqa", "arena-hard", "arena-hard-v2", "alpaca-eval", "mt-bench"),
            *("mt-bench humanities", "mt-bench roleplay", "wb-score information/advice seeking"),
        ),
        ("knowledge", 0.0),
    ),
    **dict.fromkeys(
        (
            *("gsm8k", "math", "math500", "math-500", "math_l5", "aime", "aime-2024", "aime-2025"),
            *("mt-bench math", "wb-score math & data analysis"),
        ),
        ("maths", 0.0),
    ),
    **dict.fromkeys(
        (
            *("humaneval", "mbpp", "lcb", "livecodebench", "cruxeval", "swe-bench"),
            *("mt-bench coding", "wb-score coding & debugging"),
        ),
        ("code", 0.0),
    ),
    **dict.fromkeys(
        ("hellaswag", "big-bench-hard", "bbh", "mt-bench reasoning", "wb-score planning & reasoning"),
        ("reasoning", 0.0),
    ),
    **dict.fromkeys(
        ("ifeval", "ifeval_en", "ifeval_fr", "scala_en", "mt-bench writing", "wb-score creative tasks"),
        ("writing", 0.0),
    ),
    **dict.fromkeys(("cnn_dailymail", "summary factual consistency"), ("summary", 0.0)),
    **dict.fromkeys(
        (
            *("conll_en", "squad", "sst5", "mt-bench extraction", "extract_passages", "extract_documents"),
            *("policy_topic", "environment_energy"),
        ),
        ("extraction", 0.0),
    ),
    **dict.fromkeys(
        (
            *("bfcl overall acc", "bfcl non-live ast acc", "bfcl live acc", "bfcl multi turn acc"),
            *("bfcl-v2", "bfcl-v3", "bfcl-v4", "tau-bench", "tau2"),
        ),
        ("tools", 0.0),
    ),
}
# AlpacaEval's own data is for non-commercial use, so it is not among these.
_PER_PROMPT_SETS = {
    "quality": ("zeroeval", "mmlu_pro"),
    "abilities": ("ifeval", "extraction", "textclass", "confidence_mmlu"),
}
_OTHER_SPELLINGS = {
    "mistral-7b": "mistral-v0.3-7b",
    "mistral-7b-v0.2": "mistral-v0.2-7b",
    "mistral-7b-v0.3": "mistral-v0.3-7b",
}
# LLM Stats lists these under the chat model, but they are the base model's scores or have a slipped decimal point.
_MISLISTED = {
    **dict.fromkeys(("gemma2-9b", "gemma2-27b"), ("gsm8k", "humaneval", "math", "mbpp", "mmlu")),
    "ministral-2410-8b": ("humaneval", "mmlu"),
    "granite3.3-8b": ("aime-2024",),
}
# Vectara scores only the summaries that a model agreed to write.
_LEAST_ANSWER_RATE = 0.9


class Result(NamedTuple):
    source: str  # who measured it: a team's scores for one model share their quirks
    benchmark: str  # scores are comparable only within one
    kind: Kind
    generation: str
    size: str
    thinks: bool
    score: float  # from 0 to 1
    chance: float


def read_results(folder: Path) -> list[Result]:
    """`folder` holds the folders `abilities` and `quality`. A model that was scored twice gets the mean."""
    scores = defaultdict(list)
    for row in (*_leaderboards(folder), *_per_prompt_means(folder), *_makers_figures()):
        if result := _result(row):
            scores[result._replace(score=0.0)].append(result.score)
    return [result._replace(score=mean(found)) for result, found in scores.items()]


def split_model(model: str) -> tuple[str, str]:
    """The generation and the size in a data set's name for a model."""
    generation, _, size = _OTHER_SPELLINGS.get(model, model).rpartition("-")
    return generation, size


def _result(row: dict[str, str]) -> Result | None:
    name, size = split_model(row["model"])
    generation = next((each for each in known_generations() if each.name == name), None)
    if generation is None or all(model.size != size for model in generation.models):
        raise ValueError(f"generations.yaml does not list {row['model']}, which {row['source']} scores")
    benchmark, mode = row["benchmark"].lower(), row.get("mode", "")
    if benchmark not in _BENCHMARKS or mode == "high":
        return None
    if row["source"] == "llm_stats" and benchmark in _MISLISTED.get(row["model"], ()):
        return None
    # EuroEval marks every run that thought. The others leave a model in its default mode unless they say so.
    by_default = generation.thinking == "always" or (generation.thinking == "optional" and row["source"] != "euroeval")
    thinks = generation.thinking != "never" and mode not in ("no_think", "low") and (by_default or mode == "think")
    kind, chance = _BENCHMARKS[benchmark]
    # WildBench scores from -10 to 10.
    score = float(row["score"]) / 20 + 0.5 if row["source"] == "wildbench" else float(row["score"])
    source = MAKERS if row["source"] == "llm_stats" else row["source"]
    return Result(source, f"{row.get('table') or row['source']}: {benchmark}", kind, name, size, thinks, score, chance)


def _leaderboards(folder: Path) -> Iterator[dict[str, str]]:
    with gzip.open(folder / "abilities" / "benchmark_scores.csv.gz", "rt", encoding="utf-8") as lines:
        rows = list(csv.DictReader(lines))

    def models(found: Iterable[dict[str, str]]) -> set[str]:
        return {row["source_model"] for row in found}

    evasive = models(
        r for r in rows if r["benchmark"] == "summary answer rate" and float(r["score"]) < _LEAST_ANSWER_RATE
    )
    # A model that scores nothing on the simplest calls was run with a broken parser.
    broken = models(r for r in rows if r["benchmark"] == "BFCL Non-Live AST Acc" and not float(r["score"]))
    left_out = {"vectara": evasive, "bfcl": broken}
    return (row for row in rows if row["source_model"] not in left_out.get(row["source"], ()))


def _per_prompt_means(folder: Path) -> Iterator[dict[str, str]]:
    for part, datasets in _PER_PROMPT_SETS.items():
        with (folder / part / "accuracy.csv").open(encoding="utf-8") as lines:
            for row in csv.DictReader(lines):
                if row["dataset"] in datasets:
                    # An exact match of a whole JSON document punishes harmless rewording.
                    score = row["mean_score"] if row["dataset"] == "extraction" else row["accuracy"]
                    yield {"source": row["dataset"], "benchmark": row["task"], "model": row["model"], "score": score}


def makers_credits() -> list[str]:
    return sorted({line.removeprefix(_CREDIT) for line in _makers_lines() if line.startswith(_CREDIT)})


def _makers_figures() -> Iterator[dict[str, str]]:
    return (row | {"source": MAKERS} for row in csv.DictReader(line for line in _makers_lines() if line[0] != "#"))


def _makers_lines() -> list[str]:
    return [line for line in files(__package__).joinpath("makers_figures.csv").read_text("utf-8").splitlines() if line]

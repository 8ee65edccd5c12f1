"""Reads a folder of public per-prompt outcomes. The package's --help gives its layout."""

import csv
import functools
import gzip
import json
from pathlib import Path
from typing import NamedTuple

from lmedge_predictors import priors
from lmedge_predictors.features.extraction import Features, extract_features
from lmedge_predictors.observation import Observation, Timings
from lmedge_predictors.request import ChatRequest, Message
from lmedge_predictors.tag import Tag
from lmedge_predictors.traits import tag_from_name

FIVE_TAGS = ("gemma2-2b", "phi3.5-3.8b", "qwen2-7b", "llama3.1-8b", "gemma2-9b")


class Answer(NamedTuple):
    prompt_id: str
    prompt: str
    task: str
    model: str
    tag: Tag
    correct: bool | None
    tokens: int
    score: float | None = None  # partial credit, from 0 to 1

    @property
    def features(self) -> Features:
        return features_of(self.prompt)

    @property
    def credit(self) -> float:
        """From 0 to 1. An exact match of a whole JSON document would punish harmless rewording."""
        return (self.score or 0.0) if self.task.startswith("extract") else float(bool(self.correct))

    def observation(self, seq: int | None = None) -> Observation:
        return Observation(self.features, self.tag, Timings(answer_tokens=self.tokens), seq=seq, correct=self.correct)


def request_of(prompt: str) -> ChatRequest:
    return ChatRequest("auto", (Message("user", prompt),))


@functools.cache
def features_of(prompt: str) -> Features:
    return extract_features(request_of(prompt))


def tag_of(model: str, quantization: str) -> Tag:
    """A run that names no quantization used the original weights."""
    return tag_from_name(f"{model}:{quantization or 'fp16'}")


def read_answers(folder: Path, dataset: str, bare: bool = False) -> list[Answer]:
    """With `bare`, each prompt is the question without its instructions, where the two differ."""
    with gzip.open(folder / dataset / "prompts.jsonl.gz", "rt", encoding="utf-8") as lines:
        prompts = {prompt["id"]: prompt for prompt in map(json.loads, lines)}
    answers = []
    with gzip.open(folder / dataset / "outcomes.csv.gz", "rt", encoding="utf-8") as lines:
        for row in csv.DictReader(lines):
            prompt, model = prompts[row["prompt_id"]], row["model"]
            answers.append(
                Answer(
                    prompt_id=prompt["id"],
                    prompt=(bare and prompt.get("question")) or prompt["prompt"],
                    task=prompt["task"],
                    model=model,
                    tag=tag_of(model, row["quant"]),
                    correct=row["correct"] == "1" if row["correct"] else None,
                    tokens=max(round(int(row["response_chars"] or 0) / priors.BYTES_PER_TOKEN), 1),
                    score=float(row["score"]) if row.get("score") else None,
                )
            )
    return answers


def per_prompt_sets(folder: Path) -> dict[str, list[Answer]]:
    """The sets in which every model was asked the same prompts, and whose prompts are known in full."""
    abilities = folder.with_name("abilities")
    places = dict.fromkeys(("zeroeval", "mmlu_pro"), folder)
    places |= dict.fromkeys(("confidence_mmlu", "ifeval", "extraction", "mixed_tasks"), abilities)
    return {
        name: [each for each in read_answers(place, name) if each.prompt and each.correct is not None]
        for name, place in places.items()
    }

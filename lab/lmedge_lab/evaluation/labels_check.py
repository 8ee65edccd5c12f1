"""How close to the best tag the one rated best is, after a few labelled questions for each."""

import random
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import mean

from msgspec.structs import replace

from lmedge_lab.evaluation.outcomes import Answer, per_prompt_sets, request_of
from lmedge_predictors.observation import Observation
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.tag import Tag
from lmedge_predictors.training.measures import Measures

_SET_SIZE, _SETS = 4, 100
_QUESTIONS = (0, 10, 30, 100)
_LEAST_PROMPTS = 200
_PROMPTS_RATED = 20

# By model, and then by prompt.
_Table = Mapping[str, Mapping[str, Answer]]


def check_labels(folder: Path) -> Iterator[tuple[str, Measures]]:
    """Points of accuracy below the best of four random models, on one task. With hidden names, only size is known."""
    tasks: dict[str, dict[str, dict[str, Answer]]] = defaultdict(lambda: defaultdict(dict))
    for dataset, answers in per_prompt_sets(folder).items():
        for answer in answers:
            name = f"{dataset}: {answer.task}" if dataset == "zeroeval" else dataset
            tasks[name][answer.model][answer.prompt_id] = answer
    for names, is_hidden in (("real names", False), ("hidden names", True)):
        found = {task: _points_lost(table, is_hidden) for task, table in tasks.items()}
        yield from ((f"{task}, {names}", lost) for task, lost in found.items())
        columns = next(iter(found.values()))
        yield f"mean, {names}", {column: mean(lost[column] for lost in found.values()) for column in columns}


def _points_lost(table: _Table, is_hidden: bool) -> Measures:
    chance, lost = random.Random(0), defaultdict(list)
    models = sorted(model for model, answers in table.items() if len(answers) >= _LEAST_PROMPTS)
    for _ in range(_SETS):
        four = [table[model] for model in chance.sample(models, _SET_SIZE)]
        prompts = sorted(set.intersection(*map(set, four)))
        chance.shuffle(prompts)
        tags = [answers[prompts[0]].tag for answers in four]
        if is_hidden:
            tags = [replace(tag, key=f"model-{i}x:latest") for i, tag in enumerate(tags)]
        truth = [mean(bool(answers[prompt].correct) for prompt in prompts) for answers in four]
        predictor, asked = Predictor(reuse=False), 0
        for count in _QUESTIONS:
            predictor.observe(
                [
                    Observation(answers[prompt].features, tag, correct=answers[prompt].correct, profiling=True)
                    for prompt in prompts[asked:count]
                    for answers, tag in zip(four, tags, strict=True)
                ]
            )
            asked = count
            best = _rated_best(predictor, [four[0][prompt] for prompt in prompts[-_PROMPTS_RATED:]], tags)
            lost[f"after {count}"].append(100 * (max(truth) - truth[best]))
    return {column: mean(points) for column, points in lost.items()}


def _rated_best(predictor: Predictor, unseen: Sequence[Answer], tags: Sequence[Tag]) -> int:
    rows = [predictor.predict(request_of(answer.prompt), answer.features, tags).accuracy for answer in unseen]
    totals = [sum(column) for column in zip(*rows, strict=True)]
    return totals.index(max(totals))

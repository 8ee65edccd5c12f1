"""The rows of the closing tables, which count earlier runs too."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

from lmedge_lab.profiler.progress import Progress
from lmedge_lab.profiler.question import Question
from lmedge_lab.profiler.scope import Scope

ACCURACY_HEADERS = ("tag", ">asked", ">right", ">wrong", ">cut off", ">accuracy", ">95% interval")
SPEED_HEADERS = ("node", "tag", ">load s", ">prefill tokens/s", ">decode tokens/s")

_Z = 1.96


def accuracy_rows(scope: Scope, questions: Sequence[Question], progress: Progress) -> Iterator[tuple[str, ...]]:
    tags = scope.tags
    names = Counter(tag.name for tag in tags.values())
    for digest, tag in tags.items():
        grades = progress.grades[digest]
        tally = Counter(grades[question.id] for question in questions if question.id in grades)
        right, graded = tally[True], tally[True] + tally[False]
        yield (
            tag.name if names[tag.name] == 1 else f"{tag.name} ({digest[:12]})",
            f"{tally.total()}/{len(questions)}",
            *(str(tally[grade]) for grade in (True, False, None)),
            *((f"{right / graded:.2f}", _wilson_interval(right, graded)) if graded else ("-", "-")),
        )


def speed_rows(scope: Scope, progress: Progress) -> Iterator[tuple[str, ...]]:
    for node, tags in scope.held.items():
        probed = [(tag, probes) for digest, tag in tags.items() if (probes := progress.probes[node, digest])]
        if not probed:
            yield node, "-", "-", "-", "-"
        for tag, probes in probed:
            figures = (
                probes["load"].load_s if "load" in probes else None,
                probes["prefill"].prefill_tokens_s if "prefill" in probes else None,
                probes["decode"].decode_tokens_s if "decode" in probes else None,
            )
            yield node, tag.name, *("-" if figure is None else f"{figure:.1f}" for figure in figures)


def _wilson_interval(right: int, graded: int) -> str:
    middle = (right + _Z**2 / 2) / (graded + _Z**2)
    half = _Z * math.sqrt(right * (graded - right) / graded + _Z**2 / 4) / (graded + _Z**2)
    return f"{max(0.0, middle - half):.2f}-{min(1.0, middle + half):.2f}"

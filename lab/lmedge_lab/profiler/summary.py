"""The rows of the closing tables, which count earlier runs too. Tags are compared only on the same questions."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

from lmedge_lab.profiler.progress import Progress
from lmedge_lab.profiler.question import Question
from lmedge_lab.profiler.quiz import Quiz, can_answer
from lmedge_lab.profiler.scope import Scope

ACCURACY_HEADERS = ("tag", ">asked", ">right", ">wrong", ">cut off", ">accuracy", ">95% interval")
SPEED_HEADERS = ("node", "tag", ">load s", ">prefill tokens/s", ">decode tokens/s")

_Z = 1.96


def shared_questions(scope: Scope, questions: Sequence[Question], progress: Progress) -> list[Question]:
    """Those that every tag has a grade for. A tag with no grade at all is left out, or nothing would be shared."""
    graded = (_graded(progress, digest, questions) for digest in scope.tags)
    rivals = [ids for ids in graded if ids]
    return [question for question in questions if rivals and all(question.id in ids for ids in rivals)]


def accuracy_rows(scope: Scope, quiz: Quiz, progress: Progress) -> Iterator[tuple[str, ...]]:
    shared, tags = shared_questions(scope, quiz.questions, progress), scope.tags
    for digest, name in _names(scope).items():
        grades = progress.grades[digest]
        asked = [grades[question.id] for question in quiz.questions if question.id in grades]
        wanted = quiz.size - sum(not can_answer(tags[digest], question) for question in quiz.questions)
        tally = Counter(grades.get(question.id) for question in shared)
        right, graded = tally[True], tally[True] + tally[False]
        yield (
            name,
            f"{len(asked)}/{wanted}",
            *map(str, (right, tally[False], asked.count(None))),
            *((f"{right / graded:.2f}", _wilson_interval(right, graded)) if graded else ("-", "-")),
        )


def skill_table(scope: Scope, quiz: Quiz, progress: Progress) -> tuple[list[str], list[list[str]]]:
    """Headers and rows. Each skill has its own shared questions, so tools count among the tags that have them."""
    by_skill: dict[str, list[Question]] = defaultdict(list)
    for question in quiz.questions:
        by_skill[question.skill].append(question)
    shared = {skill: shared_questions(scope, by_skill[skill], progress) for skill in sorted(by_skill) if skill}
    columns = {skill: questions for skill, questions in shared.items() if questions}
    rows = [
        [name, *(_score(progress.grades[digest], questions) for questions in columns.values())]
        for digest, name in _names(scope).items()
    ]
    return ["tag", *(f">{skill}" for skill in columns)], rows if columns else []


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


def _graded(progress: Progress, digest: str, questions: Sequence[Question]) -> set[str]:
    return {question.id for question in questions if progress.grades[digest].get(question.id) is not None}


def _names(scope: Scope) -> dict[str, str]:
    tags = scope.tags
    uses = Counter(tag.name for tag in tags.values())
    return {digest: tag.name if uses[tag.name] == 1 else f"{tag.name} ({digest[:12]})" for digest, tag in tags.items()}


def _score(grades: Mapping[str, bool | None], questions: Sequence[Question]) -> str:
    tally = Counter(grades.get(question.id) for question in questions)
    return "-" if tally[None] else f"{tally[True]}/{len(questions)}"


def _wilson_interval(right: int, graded: int) -> str:
    middle = (right + _Z**2 / 2) / (graded + _Z**2)
    half = _Z * math.sqrt(right * (graded - right) / graded + _Z**2 / 4) / (graded + _Z**2)
    return f"{max(0.0, middle - half):.2f}-{min(1.0, middle + half):.2f}"

"""All three layers on ZeroEval's five small tags, and what near-duplicates add."""

import random
from collections.abc import Iterator, Sequence
from pathlib import Path

from lmedge_lab.evaluation import scoring
from lmedge_lab.evaluation.outcomes import FIVE_TAGS, Answer, read_answers, request_of
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.training.measures import Measures
from lmedge_predictors.training.trainer import train

_FOLDS = 5
_SEEDS = (0, 1, 2)
_OPENINGS = ("", "Hi! ", "Quick question. ", "Please help me with this: ", "I am stuck here. ")


def check_trained(folder: Path) -> Iterator[tuple[str, Measures]]:
    """Five-fold cross-validation. Each fold is trained as `lmedge train` does it, with its own inner split."""
    for name, bare, by_row in (("by prompt", False, False), ("by prompt, bare", True, False), ("by ROW", False, True)):
        answers = _five_tags(folder, bare)
        units = [(answer.prompt_id, answer.model if by_row else "") for answer in answers]
        for seed in _SEEDS if name == "by prompt" else _SEEDS[:1]:
            order = sorted(set(units))
            random.Random(seed).shuffle(order)
            fold_of = {unit: i % _FOLDS for i, unit in enumerate(order)}
            scored = []
            for fold in range(_FOLDS):
                seen = [answer for answer, unit in zip(answers, units, strict=True) if fold_of[unit] != fold]
                unseen = {
                    (a.prompt_id, a.model) for a, unit in zip(answers, units, strict=True) if fold_of[unit] == fold
                }
                asked = {prompt_id for prompt_id, _ in unseen}
                found = scoring.predict(_trained_on(seen), [answer for answer in answers if answer.prompt_id in asked])
                scored += [each for each in found if (each.answer.prompt_id, each.answer.model) in unseen]
            yield f"split {name}, seed {seed}", scoring.quality(scored) | ({} if by_row else scoring.routing(scored))


def check_reuse(folder: Path) -> Iterator[tuple[str, Measures]]:
    """Each question comes five times, reworded, in random order, and goes to another tag each time.

    A request is predicted before its outcome is seen. Without reuse, the same running offsets still learn.
    """
    chance = random.Random(0)
    answers = [answer._replace(prompt=_reworded(answer.prompt, chance)) for answer in _five_tags(folder, bare=True)]
    chance.shuffle(answers)
    tags = list({answer.tag: None for answer in answers})
    for reuse in (False, True):
        predictor, asked = Predictor(reuse=reuse), set()
        scored: dict[bool, list[scoring.Scored]] = {False: [], True: []}
        for answer in answers:
            found, i = predictor.predict(request_of(answer.prompt), answer.features, tags), tags.index(answer.tag)
            scored[answer.prompt_id in asked].append(scoring.Scored(answer, found.accuracy[i], found.answer_tokens[i]))
            asked.add(answer.prompt_id)
            predictor.observe([answer.observation()])
        for again, own in scored.items():
            yield (
                f"{'asked before' if again else 'new question'}, {'with' if reuse else 'without'} reuse",
                scoring.quality(own),
            )


def _five_tags(folder: Path, bare: bool) -> list[Answer]:
    return [answer for answer in read_answers(folder, "zeroeval", bare) if answer.model in FIVE_TAGS]


def _trained_on(answers: Sequence[Answer]) -> Predictor:
    rows = [answer.observation(seq) for seq, answer in enumerate(answers, 1)]
    predictor = Predictor()
    for result, model in train(rows, {}):
        predictor.install(result.target, predictor.prepare(result.target, model, []))
    predictor.observe(rows)
    return predictor


def _reworded(prompt: str, chance: random.Random) -> str:
    """An opening phrase, and a slip of the keyboard in one word."""
    words = prompt.split(" ")
    i = chance.randrange(len(words))
    words[i] = words[i][1:2] + words[i][:1] + words[i][2:]
    return chance.choice(_OPENINGS) + " ".join(words)

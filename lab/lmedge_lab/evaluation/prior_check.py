"""How well `auto` chooses prompt by prompt, with no labels."""

import random
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import mean

import numpy as np

from lmedge_lab.catalogue.facts import known_generations
from lmedge_lab.catalogue.fitting import fit_catalogue
from lmedge_lab.catalogue.results import Result, read_results, split_model
from lmedge_lab.evaluation import scoring
from lmedge_lab.evaluation.outcomes import FIVE_TAGS, per_prompt_sets, read_answers
from lmedge_lab.evaluation.prior_fitting import fit_prior, fitting_answers
from lmedge_predictors.catalogue.rating import Rater
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.quality_prior import shipped_prior
from lmedge_predictors.training.measures import Measures

_SET_SIZE, _SETS = 4, 60


def check_untrained(folder: Path) -> Iterator[tuple[str, Measures]]:
    """The catalogue and the prior as they are shipped. They were fitted on all these sets but `mixed_tasks`."""
    for form in ("wrapped", "bare"):
        five = [answer for answer in read_answers(folder, "zeroeval", form == "bare") if answer.model in FIVE_TAGS]
        found = scoring.predict(Predictor(), five)
        yield f"zeroeval, five small tags, {form}", scoring.quality(found, form == "wrapped") | scoring.routing(found)
    for name, answers in per_prompt_sets(folder).items():
        yield f"{name}, sets of four", _routing_among_four(scoring.predict(Predictor(), answers))

    # Open chat is licensed for evaluation only, and has lengths but no labels.
    found = scoring.predict(Predictor(), read_answers(folder, "alpaca_eval"))
    ratio = float(np.median([each.tokens / each.answer.tokens for each in found]))
    yield "open chat, never fitted", scoring.length_fit(found) | {"median predicted/true length": ratio}


def check_prior(folder: Path) -> Iterator[tuple[str, Measures]]:
    """Each model is rated by a catalogue and a prior that were fitted without any result of its family."""
    quantization, results = shipped_prior().fitted.quantization, read_results(folder.parent)
    everything, sets = fitting_answers(folder), per_prompt_sets(folder)
    scored: dict[str, list[scoring.Scored]] = defaultdict(list)
    for family in sorted({_family_of(answer.model) for answers in sets.values() for answer in answers}):
        rater = _rater_without(family, results)
        prior = fit_prior([answer for answer in everything if _family_of(answer.model) != family], quantization, rater)
        for name, answers in sets.items():
            own = [answer for answer in answers if _family_of(answer.model) == family]
            scored[name] += scoring.predict(Predictor(prior, rater=rater), own)
    five = [each for each in scored["zeroeval"] if each.answer.model in FIVE_TAGS]
    yield "zeroeval, five small tags", scoring.quality(five) | scoring.routing(five)
    for name, found in scored.items():
        yield f"{name}, sets of four", _routing_among_four(found)


def _family_of(model: str) -> str:
    return next((each.family for each in known_generations() if each.name == split_model(model)[0]), model)


def _rater_without(family: str, results: Sequence[Result]) -> Rater:
    names = {each.name for each in known_generations() if each.family == family}
    return Rater(fit_catalogue(known_generations(), [each for each in results if each.generation not in names]))


def _routing_among_four(scored: Sequence[scoring.Scored]) -> Measures:
    by_model = defaultdict(list)
    for each in scored:
        by_model[each.answer.model].append(each)
    chance, found = random.Random(0), []
    for _ in range(_SETS):
        four = [by_model[model] for model in chance.sample(sorted(by_model), _SET_SIZE)]
        if set.intersection(*({each.answer.prompt_id for each in own} for own in four)):
            found.append(scoring.routing([each for own in four for each in own]))
    return {name: mean(each[name] for each in found) for name in found[0]} | scoring.quality(scored, lengths=False)

"""How often the catalogue's first choice among four models is clearly wrong, when it was fitted without them."""

import random
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import mean

from msgspec.structs import replace

from lmedge_lab.catalogue.facts import known_generations
from lmedge_lab.catalogue.fitting import fit_catalogue, fit_dating
from lmedge_lab.catalogue.results import MAKERS, Result, read_results
from lmedge_predictors.catalogue.entries import ABILITIES, ABILITY_OF, Catalogue, Generation, Model
from lmedge_predictors.catalogue.rating import Rater
from lmedge_predictors.tag import Tag
from lmedge_predictors.training.measures import Measures
from lmedge_predictors.traits import tag_from_name

_SET_SIZE, _SETS_PER_BENCHMARK = 4, 2_000
_LEAST_MODELS = 8
# A first choice is clearly wrong if another of the set scores this much more.
_CLEAR_GAP = 0.05

Ratings = Mapping[Result, float]


def check_catalogue(folder: Path) -> Iterator[tuple[str, Measures]]:
    """Every model of a set is rated by a fit without its own family, as a node would describe it."""
    results = read_results(folder)
    sets = list(_random_sets(results))
    sizes = {(each.name, model.size): model.billions for each in known_generations() for model in each.models}
    largest = _wrong_shares(sets, {result: sizes[result.generation, result.size] for result in results})
    yield "take the largest", largest
    with_facts: dict[Result, float] = {}
    unknown: dict[Result, float] = {}
    generations = known_generations()
    family_of = {each.name: each.family for each in generations}
    for family in sorted({family_of[result.generation] for result in results}):
        own = [result for result in results if family_of[result.generation] == family]
        catalogue = fit_catalogue(generations, [result for result in results if family_of[result.generation] != family])
        # The family's names, sizes and release dates are facts that need no results. Then those go too.
        with_facts |= _rate(catalogue, own)
        others = tuple(each for each in catalogue.generations if each.family != family)
        unknown |= _rate(replace(catalogue, generations=others, dating=fit_dating(others)[0]), own)
    for name, ratings in (
        ("nothing left out", _rate(fit_catalogue(generations, results), results)),
        ("a family's results left out", with_facts),
        ("a family unknown altogether", unknown),
    ):
        wrong = _wrong_shares(sets, ratings)
        yield name, wrong | {"against the largest": wrong["all"] / largest["all"]}


def _rate(catalogue: Catalogue, results: Sequence[Result]) -> dict[Result, float]:
    rater = Rater(catalogue)
    tags = {(each.name, m.size): _as_described(each, m) for each in known_generations() for m in each.models}
    return {
        result: rater.rate(tags[result.generation, result.size], result.thinks).abilities.mean[ABILITY_OF[result.kind]]
        for result in results
    }


def _as_described(generation: Generation, model: Model) -> Tag:
    return replace(
        tag_from_name(f"{max(generation.names, key=len).replace(' ', '-')}:{model.size}"),
        parameters=model.billions * 1e9,
        active_share=model.active_share,
        architecture=generation.architectures[0],
        context_limit=generation.context * 1_024,
        capabilities=frozenset({"completion", *(["thinking"] if generation.thinking != "never" else [])}),
    )


def _random_sets(results: Sequence[Result]) -> Iterator[list[Result]]:
    """The four of a set were scored on one benchmark, by one team other than their makers."""
    by_benchmark: dict[str, dict[tuple[str, str], Result]] = defaultdict(dict)
    for result in sorted(results, key=lambda result: result.thinks):
        if result.source != MAKERS:
            by_benchmark[result.benchmark][result.generation, result.size] = result
    chance = random.Random(0)
    for _, scored in sorted(by_benchmark.items()):
        if len(scored) >= _LEAST_MODELS:
            yield from (chance.sample(list(scored.values()), _SET_SIZE) for _ in range(_SETS_PER_BENCHMARK))


def _wrong_shares(sets: Sequence[Sequence[Result]], ratings: Ratings) -> Measures:
    wrong = defaultdict(list)
    for four in sets:
        chosen = max(four, key=ratings.__getitem__)
        wrong[chosen.kind].append(max(result.score for result in four) - chosen.score > _CLEAR_GAP)
    everything = [each for found in wrong.values() for each in found]
    return {"all": mean(everything)} | {kind: mean(wrong[kind]) for kind in ABILITIES if kind in wrong}

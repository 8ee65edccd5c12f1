"""How often the catalogue's first choice among four models is clearly wrong, when it was fitted without them."""

import random
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import mean

from msgspec.structs import replace

from lmedge_lab.catalogue.facts import known_generations
from lmedge_lab.catalogue.fitting import fit_catalogue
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
    generations = known_generations()
    for name, ratings in (
        ("nothing left out", _rate(fit_catalogue(generations, results), results)),
        ("a family's results left out", _each_family_left_out(results, keep_facts=True)),
        ("a family unknown altogether", _each_family_left_out(results, keep_facts=False)),
    ):
        wrong = _wrong_shares(sets, ratings)
        yield name, wrong | {"against the largest": wrong["all"] / largest["all"]}


def _each_family_left_out(results: Sequence[Result], keep_facts: bool) -> Ratings:
    """With `keep_facts`, the family's names, sizes and release dates stay in the catalogue."""
    generations = {each.name: each for each in known_generations()}
    ratings: dict[Result, float] = {}
    for family in sorted({generations[result.generation].family for result in results}):
        names = {name for name, each in generations.items() if each.family == family}
        listed = list(generations.values()) if keep_facts else _without(names, generations)
        catalogue = fit_catalogue(listed, [result for result in results if result.generation not in names])
        ratings |= _rate(catalogue, [result for result in results if result.generation in names])
    return ratings


def _rate(catalogue: Catalogue, results: Sequence[Result]) -> dict[Result, float]:
    rater = Rater(catalogue)
    tags = {(each.name, m.size): _as_described(each, m) for each in known_generations() for m in each.models}
    return {
        result: rater.rate(tags[result.generation, result.size], result.thinks).abilities.mean[ABILITY_OF[result.kind]]
        for result in results
    }


def _without(names: set[str], generations: Mapping[str, Generation]) -> list[Generation]:
    def base_of(generation: Generation) -> str:
        return base_of(generations[generation.base]) if generation.base in names else generation.base

    return [replace(each, base=base_of(each)) for each in generations.values() if each.name not in names]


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

"""A tag's abilities before any label: from the catalogue if it is listed, and otherwise from its closest relatives."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

from lmedge_config.model_names import tag_key
from lmedge_config.overrules import matching
from lmedge_predictors.catalogue.entries import Abilities, Build, Catalogue, Generation, Model, Row
from lmedge_predictors.catalogue.recognition import Recogniser, Recognition, model_of_size
from lmedge_predictors.tag import Tag

Basis = Literal["measured", "published", "assumed"]

# A new version is rated a little above the last, so that it wins a tie.
_NEW_VERSION_GAIN = 0.1
# What a guess adds to the uncertainty of the entry that it starts from.
_GUESS_UNCERTAINTY = 0.3
# Models go on being built on an architecture for about this long after its maker has left it.
_ARCHITECTURE_YEARS = 0.5
_TAGS_KEPT = 4_096


class Rated(NamedTuple):
    abilities: Abilities
    basis: Basis


class Rater:
    """`likes` is `routing.like`: patterns of tags, each with the known model to rate them as."""

    def __init__(self, catalogue: Catalogue, likes: Mapping[str, str] | None = None) -> None:
        self.catalogue = catalogue
        self.likes = dict(likes or {})
        self._recogniser = Recogniser(catalogue)
        self._recognised: dict[Tag, Recognition] = {}

    def recognise(self, tag: Tag) -> Recognition:
        if (found := self._recognised.get(tag)) is None:
            if len(self._recognised) >= _TAGS_KEPT:
                self._recognised.clear()
            found = self._recognised[tag] = self._from_settings(tag) or self._recogniser.recognise(tag)
        return found

    def rate(self, tag: Tag, thinks: bool) -> Rated:
        found = self.recognise(tag)
        if not found.generations:
            build = Build(tag.billions, tag.active_share, self.likely_year(tag), thinks, "code" if found.coder else "")
            return Rated(Abilities(self.catalogue.trend.abilities(build), self.catalogue.trend.uncertainty), "assumed")
        if found.relation == "same" and found.model and not found.coder:
            thinks = _will_think(found.generations[0], tag, thinks)
            if listed := found.model.thinking_on if thinks else found.model.thinking_off:
                is_published = found.model.results and found.clue != "settings"
                return Rated(listed, "published" if is_published else "assumed")
        guesses = [self._from_relative(generation, found, tag, thinks) for generation in found.generations]
        gain = _NEW_VERSION_GAIN if found.relation == "newer" else 0.0
        mean = tuple(max(values) + gain for values in zip(*(guess.mean for guess in guesses), strict=True))
        return Rated(Abilities(mean, _widened(guesses[0].uncertainty)), "assumed")

    def likely_year(self, tag: Tag) -> float:
        """For a tag of no known family. Its architecture, if known, bounds the guess."""
        year = self.catalogue.dating.year(tag.context_limit, "thinking" in tag.capabilities)
        years = [each.year for each in self.catalogue.generations if tag.architecture in each.architectures]
        return min(max(year, min(years)), max(years) + _ARCHITECTURE_YEARS) if years else year

    def _from_settings(self, tag: Tag) -> Recognition | None:
        """A tag's own name comes before any pattern."""
        patterns = sorted(self.likes, key=lambda pattern: tag_key(pattern) != tag.key)
        pattern = next((each for each in patterns if matching([tag.key], [each])), None)
        if pattern is None or (found := self._recogniser.named(self.likes[pattern])) is None:
            return None
        model = found.model or model_of_size(found.generations[0], tag)
        return Recognition("same" if model else "other_size", "settings", found.generations, model)

    def _from_relative(self, generation: Generation, found: Recognition, tag: Tag, thinks: bool) -> Abilities:
        """The nearest listed model, moved along the trend by what sets the tag apart from it."""
        same = found.model or model_of_size(generation, tag)
        nearest = same or min(generation.models, key=lambda model: _distance(model, tag))
        thinks = _will_think(generation, tag, thinks)
        listed = (thinks and nearest.thinking_on) or nearest.thinking_off
        assert listed, "every model has abilities with thinking off"
        known = Build(
            nearest.billions, nearest.active_share, generation.year, listed is nearest.thinking_on, generation.tuned
        )
        own = known._replace(thinks=thinks, tuned="code" if found.coder else generation.tuned)
        if not same:
            own = own._replace(billions=tag.billions, active_share=tag.active_share)
        trend = self.catalogue.trend
        moved = zip(listed.mean, trend.abilities(own), trend.abilities(known), strict=True)
        return Abilities(tuple(mean + after - before for mean, after, before in moved), listed.uncertainty)


def _will_think(generation: Generation, tag: Tag, allowed: bool) -> bool:
    """A node can switch thinking off only in a tag that has the capability. Any other does as it was trained to."""
    return allowed if "thinking" in tag.capabilities else generation.thinking != "never"


def _distance(model: Model, tag: Tag) -> float:
    return abs(math.log(model.billions / tag.billions)) + abs(math.log(model.active_share / tag.active_share)) / 2


def _widened(uncertainty: Row) -> Row:
    return tuple(math.hypot(value, _GUESS_UNCERTAINTY) for value in uncertainty)

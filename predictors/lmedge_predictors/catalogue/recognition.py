"""Works out which model of the catalogue a tag is, or is closest to.

Names are tried first: the GGUF's own, its parent's, then the tag's. A name counts only as far as the
architecture and the parameter count bear it out, since anyone can copy a model to any name.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from lmedge_config.model_names import parameters_in
from lmedge_predictors.catalogue.entries import Catalogue, Generation, Model
from lmedge_predictors.catalogue.words import Word, words_of
from lmedge_predictors.tag import Tag

# A size in a name is rounded, and a file may or may not hold the weights for vision.
_SAME_SIZE = math.log(1.16)
# With no name to go by, only the exact parameter count tells one model from another.
_SAME_COUNT = math.log(1.012)
# Converters give this architecture to the models of many families, so it rules none out.
_GENERIC_ARCHITECTURE = "llama"

_PLAIN_WORDS = frozenset(words_of("meta instruct it chat"))

Relation = Literal["same", "other_size", "newer", "similar", "unknown"]
Clue = Literal["tag", "file", "architecture", "settings", ""]


class Recognition(NamedTuple):
    """`relation` says how the tag stands to the first of `generations`. A newer version lists all that it follows."""

    relation: Relation
    clue: Clue = ""
    generations: tuple[Generation, ...] = ()
    model: Model | None = None
    coder: bool = False  # its name says that it is tuned for code, and the generation is not

    @property
    def name(self) -> str:
        """Of the model or the generation, spelled as `routing.like` takes it."""
        if not self.generations:
            return ""
        return self.generations[0].name + (f":{self.model.size}" if self.model else "")


class _Spelling(NamedTuple):
    words: frozenset[Word]
    generation: Generation


class Recogniser:
    def __init__(self, catalogue: Catalogue) -> None:
        self._generations = catalogue.generations
        self._spellings = [
            _Spelling(frozenset(words_of(name)), generation)
            for generation in catalogue.generations
            for name in generation.names
        ]
        self._families: dict[str, set[str]] = defaultdict(set)  # by architecture
        for generation in catalogue.generations:
            for architecture in generation.architectures:
                self._families[architecture].add(generation.family)

    def recognise(self, tag: Tag) -> Recognition:
        sources: list[tuple[str, Clue]] = [*((name, "file") for name in tag.origins), (tag.key, "tag")]
        found = [match for name, clue in sources for match in self._by_name(words_of(name), clue, tag)]
        # A file or a parent that names an old generation shows that the number in the tag is no new version.
        named = {each.generations[0].name for _, each in found if (each.relation, each.clue) == ("same", "file")}
        found = [
            (rank, each)
            for rank, each in found
            if each.relation != "newer" or not named or each.clue == "file" or each.generations[0].name in named
        ]
        if found:
            return max(found, key=lambda match: match[0])[1]
        return self._by_architecture(tag) or Recognition(
            "unknown", coder=any(_is_coder(words_of(n)) for n, _ in sources)
        )

    def named(self, name: str) -> Recognition | None:
        """What a name alone stands for. Without a size, it stands for the generation, and `model` is None."""
        words = words_of(name)
        # Each word before the colon must be a size or part of a spelling.
        stem = {word for word in words_of(name.partition(":")[0]) if not _is_size(word)} - _PLAIN_WORDS
        spelled = [s for s in self._spellings if s.words.issubset(words) and s.words.issuperset(stem)]
        generations = [each for each in self._generations if each.name == name.lower().partition(":")[0]]
        generations += [s.generation for s in sorted(spelled, key=lambda s: -len(s.words))]
        for generation in generations:
            if model := next((model for model in generation.models if Word(model.size) in words), None):
                return Recognition("same", "tag", (generation,), model)
        if generations and name.partition(":")[2] in ("", "latest") and not any(map(_is_size, words)):
            return Recognition("other_size", "tag", (generations[0],))
        return None

    def _by_name(self, words: Sequence[Word], clue: Clue, tag: Tag) -> Iterator[tuple[tuple[float, ...], Recognition]]:
        """Each reading of one name, with its rank. Of two that rank the same, the first is the better."""
        possible = [spelling for spelling in self._spellings if self._may_be(spelling.generation, tag.architecture)]
        is_known = False
        for spelled, generation in possible:
            if spelled.issubset(words) and not _is_outdated(spelled, words):
                is_known = True
                model = model_of_size(generation, tag)
                fits = tag.architecture in generation.architectures
                misfit = _size_misfit(model, tag) if model else 0.0
                rank = (2 if model else 0) + fits * bool(model), len(spelled), fits, -round(misfit, 2)
                coder = _is_coder(words) and generation.tuned != "code"
                yield rank, Recognition("same" if model else "other_size", clue, (generation,), model, coder)
        earlier = [spelling for spelling in possible if _is_earlier(spelling.words, words)]
        if earlier and not is_known:
            earlier.sort(key=lambda spelling: -spelling.generation.year)
            generations = tuple({spelling.generation.name: spelling.generation for spelling in earlier}.values())
            if _is_far_ahead(earlier[0].words, words) and self._is_left_behind(tag.architecture, generations[0]):
                return
            coder = _is_coder(words) and all(generation.tuned != "code" for generation in generations)
            # A new version often keeps the architecture, the size and even the file names of the last.
            yield (4,), Recognition("newer", clue, generations, coder=coder)

    def _is_left_behind(self, architecture: str, latest: Generation) -> bool:
        return architecture in self._families and architecture not in (*latest.architectures, _GENERIC_ARCHITECTURE)

    def _may_be(self, generation: Generation, architecture: str) -> bool:
        families = self._families.get(architecture)
        return not families or architecture == _GENERIC_ARCHITECTURE or generation.family in families

    def _by_architecture(self, tag: Tag) -> Recognition | None:
        """Only a maker's own general models are considered, as nothing here could show that a tag is a fine-tune."""
        tolerance = _SAME_COUNT if len(self._families.get(tag.architecture, ())) > 1 else _SAME_SIZE
        can_think = "thinking" in tag.capabilities
        found = [
            (generation, model)
            for generation in self._generations
            if tag.architecture in generation.architectures and not generation.tuned
            for model in generation.models
            if abs(math.log(model.billions / tag.billions)) < tolerance
        ]
        found = [pair for pair in found if (pair[0].thinking != "never") == can_think] or found
        found = [pair for pair in found if abs(math.log(pair[0].context * 1_024 / tag.context_limit)) < 0.2] or found
        if not found:
            return None
        generation, model = max(found, key=lambda pair: pair[0].year)
        is_certain = len(found) == 1 and tag.architecture != _GENERIC_ARCHITECTURE
        coder = _is_coder(words_of(tag.key))
        return Recognition("same" if is_certain else "similar", "architecture", (generation,), model, coder)


def model_of_size(generation: Generation, tag: Tag) -> Model | None:
    nearest = min(generation.models, key=lambda model: _size_misfit(model, tag))
    return nearest if _size_misfit(nearest, tag) < _SAME_SIZE else None


def _size_misfit(model: Model, tag: Tag) -> float:
    """A node gives the true count, but a tag that is only named has the rounded one in its name."""
    counts = [model.billions * 1e9, parameters_in(model.size)]
    return min(abs(math.log(count / tag.parameters)) for count in counts if count)


def _is_earlier(spelled: frozenset[Word], words: Sequence[Word]) -> bool:
    """Whether the name has every word of the spelling, and one of them with a higher version."""
    versions = {word.text: word.version for word in sorted(words)}
    steps = [versions.get(word.text, -1) - word.version for word in spelled]
    return min(steps) >= 0 and max(steps) > 0


def _is_far_ahead(spelled: frozenset[Word], words: Sequence[Word]) -> bool:
    """The number in `qwen-7` is more likely a size than a version."""
    known = {word.text: word.version for word in spelled}
    return any(int(word.version) > known[word.text] + 1 for word in words if word.text in known)


def _is_outdated(spelled: frozenset[Word], words: Sequence[Word]) -> bool:
    """The plain `mistral` does not stand for `mistral-small4`, whose next word has the version."""
    texts = {word.text for word in spelled}
    following = [after for word, after in itertools.pairwise(words) if word.text in texts]
    return all(not word.version for word in spelled) and any(
        after.version and after.text not in texts and len(after.text) > 4 for after in following
    )


def _is_size(word: Word) -> bool:
    return word.text[-1] in "bm" and any(map(str.isdigit, word.text))


def _is_coder(words: Sequence[Word]) -> bool:
    return any("code" in word.text for word in words)

"""Prompts of mixed kinds that need no data, with outcomes drawn from the shipped prior."""

import functools
from collections.abc import Sequence
from itertools import chain, product
from random import Random

from lmedge_lab.catalog import SimulatedTag
from lmedge_lab.profiler.generated.fixed import built_in_questions
from lmedge_lab.simulation.outcomes import Source, drawn_question
from lmedge_lab.simulation.tags import listed
from lmedge_predictors.predictor import Predictor

LABEL = "generated prompts; outcomes drawn from the priors, not measured"
_PROBLEMS, _FOR_WARM_UP = 900, 100
_TOPICS = (
    "tides", "sourdough", "the Silk Road", "volcanoes", "honey bees", "inflation", "jazz", "glaciers", "vaccines",
    "lighthouses", "the Roman Senate", "solar panels", "coral reefs", "chess", "printing", "monsoons", "bridges",
    "sleep", "comets", "tea", "railways", "wetlands", "the Olympic Games", "batteries", "migrating birds",
)  # fmt: skip
_ASKS = (
    "What should {reader} know about {topic}?",
    "Explain the history of {topic} to {reader}.",
    "Write a short poem about {topic} for {reader}.",
    "Draft an email that invites {reader} to a talk on {topic}.",
    "Suppose that {reader} wants to study {topic}. What are the pros and cons?",
    "Write a Python function that quizzes {reader} on {topic}.",
)
_READERS = ("a child", "a new colleague", "a retired teacher", "a journalist")
_GREETINGS = ("Hi", "Hello", "Hey there", "Good morning", "Good evening", "Hello again", "Hi friend", "Greetings")
_SMALL_TALK = ("how are you?", "who are you?", "what can you do?", "tell me a joke", "thanks a lot", "what is up?")


def prompts_by_sort(problems: int) -> tuple[list[str], list[str], list[str]]:
    """Problems, open requests and small talk."""
    return (
        [question.prompt for question in built_in_questions(problems)],
        [ask.format(topic=topic, reader=reader) for ask, topic, reader in product(_ASKS, _TOPICS, _READERS)],
        [f"{greeting}, {remark}" for greeting, remark in product(_GREETINGS, _SMALL_TALK)],
    )


def generated_source(tags: Sequence[SimulatedTag]) -> Source:
    return _source(tuple(tags))


@functools.lru_cache(maxsize=8)
def _source(tags: tuple[SimulatedTag, ...]) -> Source:
    texts = list(dict.fromkeys(chain(*prompts_by_sort(_PROBLEMS))))
    Random(0).shuffle(texts)
    described = [listed(tag) for tag in tags]
    untrained = Predictor()
    questions = [drawn_question(text, described, untrained) for text in texts]
    return Source(LABEL, questions[_FOR_WARM_UP:], questions[:_FOR_WARM_UP], Predictor())

"""Grades a free answer by how close its meaning is to a reference."""

from collections.abc import Awaitable, Callable, Sequence

import numpy as np

from lmedge_lab.graders.extraction import plain, sentences, stated_answers
from lmedge_lab.graders.key import AnswerKey

THRESHOLD = 0.7

Embed = Callable[[list[str]], Awaitable[Sequence[Sequence[float]]]]


async def grade_similarity(reply: str, key: AnswerKey, embed: Embed) -> bool:
    answer = plain(next(stated_answers(reply), reply))
    if not answer:
        return False
    # An explanation after the answer would dilute it.
    readings = list(dict.fromkeys([answer, sentences(answer)[0]]))
    vectors = np.array(await embed([*readings, *key.right, *key.wrong]), dtype=float)
    vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)
    cosines = (vectors[: len(readings)] @ vectors[len(readings) :].T).max(axis=0)
    # A claim and its denial are close in most embeddings, so the threshold alone would pass both.
    return bool(cosines[: len(key.right)].max() > cosines[len(key.right) :].max(initial=THRESHOLD))

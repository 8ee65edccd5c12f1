"""The four readability scores that need no dictionary.

They are textstat's, to which a test holds them. textstat itself cleans and splits the text again for each count,
which costs five times as much.
"""

import re
from typing import NamedTuple

_PUNCTUATION = re.compile(r"[^\w\s]+")
_SENTENCE = re.compile(r"\b[^.!?]+[.!?]*")
# Three words, of which each has a letter or a digit. Anything shorter does not count as a sentence.
_THREE_WORDS = re.compile(r"\W*+\w\S*+\W*+\w\S*+\W*+\w")
_LONG_WORD_LETTERS = 7


class Readability(NamedTuple):
    ari: float
    coleman_liau: float
    lix: float
    rix: float


def readability(text: str) -> Readability:
    if not (lengths := [*map(len, _PUNCTUATION.sub("", text).split())]):
        return Readability(0.0, 0.0, 0.0, 0.0)
    words, long_words = len(lengths), len([length for length in lengths if length >= _LONG_WORD_LETTERS])
    sentences = max(len([*filter(_THREE_WORDS.match, _SENTENCE.findall(text))]), 1)
    # ARI alone counts punctuation as characters.
    punctuated = text.split()
    return Readability(
        ari=round(4.71 * (sum(map(len, punctuated)) / len(punctuated)) + 0.5 * (words / sentences) - 21.43, 2),
        coleman_liau=round(0.058 * (sum(lengths) / words * 100) - 0.296 * (sentences / words * 100) - 15.8, 2),
        lix=round(words / sentences + 100 * long_words / words, 2),
        rix=round(long_words / sentences, 2),
    )

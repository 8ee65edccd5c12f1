"""A bounded piece of a message, split into words once for every feature that needs them."""

import itertools
import re
import string

_MAX_CHARS = 2_000
_PUNCTUATION = bytes.maketrans(string.punctuation.encode(), b" " * len(string.punctuation))
# Scripts written without spaces are taken in overlapping pairs of characters.
_UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf"(?=([{_UNSPACED}]{{2}}))|([^\W_{_UNSPACED}]+)")
_CHOICE = re.compile(r"\n\(?[a-j][.)] +(\S)")


def vocabulary(words: str) -> frozenset[str]:
    return frozenset(words.split())


_NUMBER_WORDS = vocabulary(
    "two three four five six seven eight nine ten eleven twelve fifteen twenty thirty forty fifty hundred twice half"
    " double triple dozen third quarter"
)


def split_words(lowered: str) -> list[str]:
    if lowered.isascii():
        return lowered.encode().translate(_PUNCTUATION).decode().split()
    return [pair or word for pair, word in _WORD.findall(lowered)]


class Sample:
    """Of a long text, the two ends: the question is at one of them, and a pasted document in between."""

    def __init__(self, text: str) -> None:
        half = _MAX_CHARS // 2
        self.text = text if len(text) <= _MAX_CHARS else f"{text[:half]}\n{text[-half:]}"
        self.lowered = self.text.lower().strip()
        self.words = split_words(self.lowered)
        self.unique = frozenset(self.words)
        self.numerals = [word for word in itertools.filterfalse(str.isalpha, self.unique) if word[0].isdigit()]
        self.numbers = len(self.numerals) + len(self.unique & _NUMBER_WORDS)
        openings = _CHOICE.findall(self.lowered)
        self.choices = len(openings) if len(openings) > 1 else 0
        self.numeric_choices = bool(openings) and 2 * sum(first in "0123456789$-.\\" for first in openings) > len(
            openings
        )
        self.has_markup = "\\" in self.text or "^" in self.text or "$" in self.text  # it may hold LaTeX

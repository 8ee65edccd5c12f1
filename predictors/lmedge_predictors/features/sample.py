"""A bounded piece of a message, split into words once for every feature that needs them."""

import re
import string

_MAX_CHARS = 2_000
_PUNCTUATION = str.maketrans(string.punctuation, " " * len(string.punctuation))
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
_ENGLISH = vocabulary("the of and to is what how you for that with this are it")


class Sample:
    """Of a long text, the two ends: the question is at one of them, and a pasted document in between."""

    def __init__(self, text: str) -> None:
        half = _MAX_CHARS // 2
        self.text = text if len(text) <= _MAX_CHARS else f"{text[:half]}\n{text[-half:]}"
        self.lowered = self.text.lower().strip()
        if self.lowered.isascii():
            self.words = self.lowered.translate(_PUNCTUATION).split()
        else:
            self.words = [pair or word for pair, word in _WORD.findall(self.lowered)]
        self.unique = frozenset(self.words)
        self.numerals = [word for word in self.unique if word[0].isdigit()]
        self.numbers = len(self.numerals) + len(self.unique & _NUMBER_WORDS)
        openings = _CHOICE.findall(self.lowered)
        self.choices = len(openings) if len(openings) > 1 else 0
        self.numeric_choices = 2 * sum(first in "0123456789$-.\\" for first in openings) > len(openings)

    @property
    def is_foreign(self) -> bool:
        """Not English: mostly another script, or a sentence with none of the commonest words."""
        if 10 * len(self.text.encode("ascii", "ignore")) < 7 * len(self.text):
            return True
        return len(self.words) > 11 and not self.unique & _ENGLISH

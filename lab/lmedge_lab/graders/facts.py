"""Grades a summary by whether it is short, keeps the facts that were asked for, and turns no finding around."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from lmedge_lab.graders.extraction import plain, sentences
from lmedge_lab.graders.instructions import count_words
from lmedge_predictors.request import ToolCall

# Counting words is another skill, so a summary may run this much over its limit. A copy of the report is longer still.
LENGTH_SLACK = 1.5
# Text without spaces counts as one word however long it is.
_MOST_WORD_CHARS = 50

_UP = re.compile(
    r"ris(e|es|en|ing)|rose|rais(e|es|ed|ing)|increas\w+|gr[eo]w\w*|up|higher|more|(climb|jump|gain|boost)\w*|surg\w+"
)
_DOWN = re.compile(
    r"f[ae]ll\w*|drop\w*|decreas\w+|declin\w+|reduc\w+|down|lower\w*|fewer|less|cut(s|ting)?|shr[aiu]nk\w*|dip(ped)?"
)
_DENIALS = frozenset(("not", "t", "never", "no"))
_CLAUSE_END = re.compile(r"[,;]\s|\b(?:and|but|while|whereas|although|though|despite)\b")
_THOUSANDS_MARK = re.compile(r"(?<=\d)[, ](?=\d{3}\b)")
_SIGN = re.compile(r"(?<!\w)[-+−](?=\d+ ?%)")
_WORD = re.compile(r"\d+(?:\.\d+)?|[^\W\d_]+")


class ReplicaMessage(NamedTuple):
    subject: str  # one word, in the plural
    rose: bool
    percent: int


@dataclass(frozen=True)
class FactsKey:
    grader: ClassVar[str] = "facts"
    findings: tuple[ReplicaMessage, ...]
    details: tuple[str, ...]  # names and figures, each of one word
    most_words: int

    @property
    def right(self) -> tuple[str, ...]:
        changes = (f"{subject} {'+' if rose else '-'}{percent}%" for subject, rose, percent in self.findings)
        return *changes, *self.details

    def accepts(self, reply: str, calls: Sequence[ToolCall]) -> bool:
        if count_words(reply) > LENGTH_SLACK * self.most_words or len(reply) > _MOST_WORD_CHARS * self.most_words:
            return False
        text = _THOUSANDS_MARK.sub("", plain(reply))
        text = _SIGN.sub(lambda sign: "up " if sign[0] == "+" else "down ", text)
        said = set(_words(text))
        wanted = {*map(str.casefold, self.details), *(str(finding.percent) for finding in self.findings)}
        # Any other figure is invented, or was to be left out. A single digit may number a list.
        if wanted - said or any(word[0].isdigit() and len(word) > 1 for word in said - wanted):
            return False
        return all(self._reports(text, finding) for finding in self.findings)

    def _reports(self, text: str, finding: ReplicaMessage) -> bool:
        """Whether the figure is there, and each use of it has the right direction and no other finding's subject."""
        figure, subjects = str(finding.percent), {other.subject for other in self.findings}
        verdicts = []
        for sentence in sentences(text):
            for clause in map(_words, _CLAUSE_END.split(sentence.casefold())):
                if figure not in clause:
                    continue
                if finding.subject not in clause and subjects.intersection(clause):
                    return False
                # In "sales fell, by 12%" the direction is in another clause.
                directions = _directions(clause, figure) or _directions(_words(sentence), figure)
                verdicts += directions[:1]
        return bool(verdicts) and all(rose == finding.rose for rose in verdicts)


def _words(text: str) -> list[str]:
    return _WORD.findall(text.casefold())


def _directions(said: list[str], figure: str) -> list[bool]:
    """True for each word of rising and False for each of falling, the nearest to the figure first."""
    found = [
        (abs(place - said.index(figure)), place, bool(_UP.fullmatch(word)))
        for place, word in enumerate(said)
        if _UP.fullmatch(word) or _DOWN.fullmatch(word)
    ]
    return [rose == _DENIALS.isdisjoint(said[max(place - 2, 0) : place]) for _, place, rose in sorted(found)]

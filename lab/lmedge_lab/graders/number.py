"""Grades a reply by the one number that it gives as its answer."""

import re
from fractions import Fraction

from lmedge_lab.graders.extraction import BOLD, sentences, stated_answers
from lmedge_lab.graders.numerals import Numeral, numerals, sole_numeral, tidy

# Beside one of these a number is part of an expression, or one guess of several.
_OPERATOR_AFTER = re.compile(
    r"\s*(?:\\?(?:sqrt|pi)\b|[√π]|\^\{?[-\d]|[-+*×/]\s*[\d(\\]|\\(?:cdot|times)|(?:or|to) \$?\d)"
)
_OPERATOR_BEFORE = re.compile(r"(?:sqrt\s*[{(]?|√\(?|\^[{(]?|\\frac\{|\}\{|[\d)]\s*[-+*×/]|\d or)\s*$")
_ASIDE = re.compile(r"(?<=\w) \([^()]*\)")
_LEAST_DECIMALS = 2
_OPERATOR_CHARS = 40


def grade_number(reply: str, reference: str, prompt: str = "") -> bool:
    given, wanted = given_number(reply, prompt), sole_numeral(reference)
    if given is None or wanted is None:
        return False
    if given.percent != wanted.percent and _equal(_as_share(given), _as_share(wanted)):
        return True
    return _equal(given, wanted)


def given_number(reply: str, prompt: str = "") -> Numeral | None:
    known = {numeral.value for numeral in numerals(tidy(prompt))}
    stated = list(stated_answers(reply))
    for span in stated:
        if numerals(tidy(span)):
            return _choose(span, known)
    if stated:
        # "Answer: it cannot be known" disowns the numbers before it, but "Answer: let us see" may lead to one.
        reply = reply.rpartition(stated[0])[2] if stated[0].strip() and stated[0] in reply else ""
    parts = sentences(reply)
    numeric = [part for part in parts if re.search(r"\d", part)] or parts
    if not numeric:
        return None
    # A reply may give the bare number first and explain it after.
    bare = sole_numeral(parts[0].rstrip(".")) if not re.fullmatch(r"1\.", parts[0]) else None
    return bare or _choose(numeric[-1], known)


def _choose(span: str, known: set[Fraction]) -> Numeral | None:
    bold = [part for part in BOLD.findall(span) if re.search(r"\d", part)]
    text = _ASIDE.sub("", tidy(bold[-1] if bold else span))
    if not re.match(r"[-$\d.,]+(?:[.,] |\s+(?:because|since|as)\b)", text):
        text = re.split(r"=|≈|\\approx", text)[-1].strip()
    if not (found := numerals(text)):
        return None
    # A closing sentence often repeats numbers from the question: "she earns $18 in 7 days".
    fresh = [numeral for numeral in found if numeral.value not in known] or found
    chosen = fresh[-1] if re.search(r"[^\W\d]", text[: found[0].start]) else found[0]
    before = text[: chosen.start].rstrip()[-_OPERATOR_CHARS:]
    if _OPERATOR_AFTER.match(text, chosen.end) or _OPERATOR_BEFORE.search(before):
        return None
    return chosen


def _as_share(numeral: Numeral) -> Numeral:
    return numeral._replace(value=numeral.value / 100, decimals=numeral.decimals + 2) if numeral.percent else numeral


def _equal(given: Numeral, wanted: Numeral) -> bool:
    if given.value == wanted.value or wanted.value.denominator == 1:
        return given.value == wanted.value
    return _is_rounding(given, wanted) or _is_rounding(wanted, given)


def _is_rounding(short: Numeral, full: Numeral) -> bool:
    """With two decimals and two significant digits at least: 0.33 for 1/3, but not 0.3, nor 0.01 for 0.014."""
    step = Fraction(1, 10**short.decimals)
    precise = short.decimals >= _LEAST_DECIMALS and abs(short.value) >= 10 * step
    return precise and abs(short.value - full.value) <= step / 2

"""The signs of programming and of mathematics, in a whole prompt or in one of its sentences."""

import re

from lmedge_predictors.features.sample import Sample, vocabulary

_PROGRAMMING = vocabulary(
    "python javascript typescript golang kotlin sql html css regex bash powershell dockerfile"
    " compiler refactor debug traceback segfault quicksort mergesort numpy pandas django printf"
    " println 代码 函数 编程"
)
PROGRAMS = vocabulary("function program script algorithm class code method query rust java")
_CODE_TASK = re.compile(
    r"\b(write|implement|develop|fix|review|optimi[sz]e)\b.{0,40}\b(function|program|script|algorithm|class|code)\b"
    r"|\b(source|this|my|following) code\b|\bin (rust|java)\b|\bfunction ?\w{0,80}\(\w{0,80}[,)].{0,200}\{"
)
# A fence with no language, or a format for the answer, is no sign of programming.
_FENCE = re.compile(r"```(?!json|text|markdown|csv|yaml)[a-z]")
_DEFINITION = re.compile(r"def \w{1,200}\(")
MATHEMATICS = vocabulary(
    "equation equations integral derivative polynomial theorem probability remainder integer integers inequality"
    " triangle divisible sqrt frac cdot boxed digits primes divisors quadratic vertices hexagon polygon radius"
    " coefficient logarithm modulo eigenvalue eigenvalues permutations"
)
# Each pattern opens with one set of characters, which the regex engine scans for many times faster than for a choice.
_ARITHMETIC = re.compile(r"\d(?: ?[+*×÷^=] ?\(?\d| [-/x] \d|[a-z] ?[-+=])")
_LATEX = re.compile(r"\^[\d{]|\$[\\a-z(]|\\\[")
_AMOUNT = vocabulary(
    "many much long far old fast tall calculate compute total average percent percentage sum"
    " difference profit cost area cuántos cuántas cuánto combien viele viel quanti quantos сколько"
    " 多少"
)


def is_code(text: str, words: frozenset[str]) -> bool:
    if not words.isdisjoint(_PROGRAMMING) or "c++" in text or "#include" in text or ") {\n" in text:
        return True
    if ("def" in words and _DEFINITION.search(text)) or ("`" in text and _FENCE.search(text)):
        return True
    return not words.isdisjoint(PROGRAMS) and bool(_CODE_TASK.search(text))


def is_maths(sample: Sample) -> bool:
    text, words = sample.lowered, sample.unique
    if not words.isdisjoint(MATHEMATICS):
        return True
    if sample.choices:
        return sample.numeric_choices
    if sample.numbers >= 2 and not words.isdisjoint(_AMOUNT):
        return True
    return bool((sample.numerals and _ARITHMETIC.search(text)) or (sample.has_markup and _LATEX.search(text)))

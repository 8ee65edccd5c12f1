"""Sorts a prompt into a kind, by the signs that each kind leaves in its text.

Most signs are words, looked up in sets, which costs a tenth of searching for them. A prompt that shows
no sign is taken for a real question, since the price of mistaking one for small talk is a wrong answer.
"""

import re
from typing import Literal

from lmedge_predictors.features.sample import Sample, vocabulary

Kind = Literal["maths", "code", "knowledge", "reasoning", "writing", "chat", "background"]

# Open WebUI's retrieval template also opens with "### Task:", but a user is waiting for that answer.
_BACKGROUND = re.compile(
    r"### task:.{0,200}?(concise.{0,30} title|1-3 broad tags|(predict|suggest) 3-5|generating search queries"
    r"|autocompletion system|image generation task)|your task is to reflect the speaker's likely facial",
    re.DOTALL,
)
_SMALL_TALK = vocabulary(
    "hi hello hey hiya yo howdy greetings good morning afternoon evening night bye goodbye see later thanks thank thx"
    " cheers ok okay yes no sure great cool nice fine please there so very much a lot again today how are you u who"
    " what whats s is it going doing up your name can do i m am me tell say joke to meet test testing ping friend"
    " hola gracias buenos días buenas cómo estás bonjour comment ça va wie geht es dir"
    " salut merci hallo danke guten morgen tag ciao grazie olá oi obrigado hej"
    " привет спасибо здравствуйте مرحبا شكرا 你好 您好 谢谢 こん んに にち ちは あり りが がと とう 안녕하세요"
)
_PROGRAMMING = vocabulary(
    "python javascript typescript golang kotlin sql html css regex bash powershell dockerfile compiler refactor debug"
    " traceback segfault quicksort mergesort numpy pandas django printf println 代码 函数 编程"
)
_PROGRAMS = vocabulary("function program script algorithm class code method query rust java")
_CODE_TASK = re.compile(
    r"\b(write|implement|develop|fix|review|optimi[sz]e)\b.{0,40}\b(function|program|script|algorithm|class|code)\b"
    r"|\b(source|this|my|following) code\b|\bin (rust|java)\b|\bfunction ?\w*\(\w*[,)].*\{"
)
# A fence with no language, or a format for the answer, is no sign of programming.
_SOURCE = re.compile(r"def \w+\(|```(?!json|text|markdown|csv|yaml)[a-z]|#include|c\+\+|\) \{\n")
_COMPOSING = vocabulary("write compose draft craft create tell give suggest generate")
_COMPOSITIONS = vocabulary(
    "story poem essay email letter blog song haiku article speech paragraph review headline slogan limerick title"
    " description outline dialogue post"
)
_COMPOSITION = re.compile(rf"\b({'|'.join(_COMPOSING)})\b.{{0,50}}\b({'|'.join(_COMPOSITIONS)})\b")
REWORDING = vocabulary("rewrite rephrase reword paraphrase proofread summarize summarise shorten")
_OTHER_WRITING = vocabulary("translate pretend roleplay")
MATHEMATICS = vocabulary(
    "equation equations integral derivative polynomial theorem probability remainder integer integers inequality"
    " triangle divisible sqrt frac cdot boxed digits primes divisors quadratic vertices hexagon polygon radius"
    " coefficient logarithm modulo eigenvalue eigenvalues permutations"
)
_FORMULA = re.compile(r"\d ?[+*×÷^=] ?\(?\d|\d [-/x] \d|\d[a-z] ?[-+=]|\^[\d{]|\$[\\a-z(]|\\\[")
_AMOUNT = vocabulary(
    "many much long far old fast tall calculate compute total average percent percentage sum difference profit cost"
    " area cuántos cuántas cuánto combien viele viel quanti quantos сколько 多少"
)
_REASONING = vocabulary("riddle puzzle logic logical logically deduce suppose tradeoffs analyze analyse prove")
_REASONING_PHRASES = ("step by step", "step-by-step", "your reasoning", "what if", "pros and cons", "would happen")
_CONDITIONAL = re.compile(r"\bif\b[^?]{5,300}\?")


def prompt_kind(sample: Sample) -> Kind:
    text, words = sample.lowered, sample.unique
    if _BACKGROUND.match(text):
        return "background"
    if words <= _SMALL_TALK and len(text) < 80:
        return "chat"
    if words & _PROGRAMMING or _SOURCE.search(text) or (words & _PROGRAMS and _CODE_TASK.search(text)):
        return "code"
    if sample.choices:
        return "maths" if words & MATHEMATICS or sample.numeric_choices else "knowledge"
    if words & REWORDING or words & _OTHER_WRITING or _asks_for_a_composition(sample):
        return "writing"
    if words & MATHEMATICS or (sample.numbers >= 2 and words & _AMOUNT) or _FORMULA.search(text):
        return "maths"
    # A word problem in a language whose words are not known here.
    if len(sample.numerals) >= 3 and text.endswith(("?", "？", "؟")) and sample.is_foreign:
        return "maths"
    if words & _REASONING or any(phrase in text for phrase in _REASONING_PHRASES):
        return "reasoning"
    return "reasoning" if "if" in words and _CONDITIONAL.search(text) else "knowledge"


def _asks_for_a_composition(sample: Sample) -> bool:
    return bool(sample.unique & _COMPOSING and sample.unique & _COMPOSITIONS and _COMPOSITION.search(sample.lowered))

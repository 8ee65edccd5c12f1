"""Inputs so long that quadratic work on them would take hours, and so meet the time limit of a test."""

import pytest

from lmedge_lab.graders.choice import grade_choice, options_in
from lmedge_lab.graders.extraction import stated_answers
from lmedge_lab.graders.json_values import JsonKey
from lmedge_lab.graders.number import grade_number
from lmedge_predictors.features.extraction import extract_features
from lmedge_predictors.request import ChatRequest, Message
from lmedge_proxy.backends.grammars.patterns import in_known_syntax
from lmedge_proxy.backends.ollama.errors import classify

LONG = 400_000


@pytest.mark.parametrize("unit", ["[", "[^", "[\\]", "a["])
def test_a_pattern_of_open_brackets(unit):
    assert in_known_syntax(unit * LONG) is None


@pytest.mark.parametrize("unit", ["[", " ", "if ", "1", "\n"])
def test_a_prompt_and_an_error_that_quotes_it(unit):
    text = unit * LONG
    assert extract_features(ChatRequest("a", (Message("system", text), Message("user", text)))).chars == len(text)
    assert classify("a", 500, text, text.encode()).status == 502


@pytest.mark.parametrize("unit", ["<answer>", "\\boxed{ }\\boxed{"])
def test_a_reply_that_repeats_a_mark(unit):
    assert next(stated_answers(unit * 100_000 + "\\boxed{7}")) == "7"


def test_replies_and_questions_with_long_runs():
    assert grade_number("It is sqrt" + " " * LONG + "x 7", "7")
    assert grade_choice("B", "B", "Which?" + "\n" * LONG + "A. one C. two\nB. three")
    assert options_in("A. x " * (LONG // 10)) == {}
    assert not JsonKey("[1]").accepts("{" * 10 * LONG, ())

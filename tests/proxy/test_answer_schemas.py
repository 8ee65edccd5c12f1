"""What Ollama would crash on, or refuse, in a `format` never reaches it."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lmedge_predictors.request import ChatRequest
from lmedge_proxy.backends.grammars.answer_schemas import answer_format
from lmedge_proxy.backends.grammars.patterns import in_known_syntax

ANY = r"[^\x00-\x1F\x22\x5C]"


@pytest.mark.parametrize(
    ("pattern", "sent"),
    [
        ("^[A-Z]{2,}x?$", "^[A-Z]{2,}x?$"),
        (r"^\d{3}-\w+?$", r"^[0-9]{3}[\x2D][0-9A-Za-z_]+$"),
        (r"^(?:a|b)(?P<n>c)(?<m>d)$", "^(a|b)(c)(d)$"),
        (r"^[\w-.\]]$", r"^[0-9A-Za-z_\x2D\x2E\x5D]$"),
        (r"^\S.$", rf"^[^\x20\x00-\x1F\x22\x5C]{ANY}$"),
        (r"^é\u00e9}$", r"^[\U000000E9][\U000000E9][\x7D]$"),
        ("^a$|b", f"^(a|{ANY}*b{ANY}*)$"),
        ("", f"^{ANY}*{ANY}*$"),
    ],
)
def test_a_pattern_is_restated(pattern, sent):
    assert in_known_syntax(pattern) == sent


@pytest.mark.parametrize(
    "pattern",
    [
        "^(?!a)b$",
        "(?<=a)b",
        "(?i)a",
        r"(a)\1",
        r"\bx",
        r"\p{L}",
        "^*$",
        "a**",
        "(",
        ")",
        "[a",
        "a{3,2}",
        "a{5000}",
        '"',
    ],
)
def test_a_pattern_that_no_grammar_can_hold_is_left_out(pattern):
    assert in_known_syntax(pattern) is None


@given(st.text(r"^$()[]{}|*+?:=!.-,\dw1", max_size=12))
def test_what_is_sent_has_only_the_forms_that_ollama_survives(pattern):
    if (sent := in_known_syntax(pattern)) is not None:
        atoms = re.sub(r"\[\^?([\w-]|\\x)+\]", "a", sent[1:-1])
        assert re.fullmatch(r"([(|]|[\w)]([*+?]|\{\d+(,\d*)?\})?)*", atoms)


def test_only_keywords_are_touched_and_those_left_out_are_named():
    literal = {"const": {"pattern": "(?="}}
    properties = {"pattern": literal, "enum": {"pattern": "(?=", "maxLength": 5_000, "minLength": 1}}
    schema = {"anyOf": [{"properties": properties}, {"minItems": 3, "maxItems": 2}]}
    kept = {"pattern": literal, "enum": {"type": "string", "minLength": 1}}
    assert answer_format(ChatRequest("m", (), format=schema)) == (
        {"anyOf": [{"properties": kept}, {"minItems": 3}]},
        {"pattern", "maxLength", "maxItems"},
    )


@pytest.mark.parametrize("forced", [False, True])
async def test_no_lookahead_reaches_a_node(rig, forced):
    email = {"type": "string", "format": "email", "pattern": r"^(?!\.)\S+@\S+$"}
    schema = {"type": "object", "properties": {"to": email}}
    tools = [{"type": "function", "function": {"name": "send", "parameters": schema}}]
    await rig.post(**{"tools": tools, "tool_choice": "required"} if forced else {"format": schema})
    sent = rig.sent["format"]["properties"]["arguments"] if forced else rig.sent["format"]
    assert sent["properties"]["to"] == {"type": "string", "format": "email"}


async def test_the_reply_says_what_is_not_enforced(rig):
    reply = await rig.post(format={"type": "string", "maxLength": 5_000})
    assert "cannot take its maxLength" in reply.json()["lmedge"]["notes"][0]

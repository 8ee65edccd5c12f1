"""A schema's regular expression, in the few forms that Ollama can turn into a grammar.

Up to 0.24 at least, any `(?` ends the whole server, a stray `]` or `}` hangs it, and the runner refuses most escapes.
The grammar matches a string as JSON writes it, so a wildcard must also keep clear of what JSON would escape.
"""

import re

_ESCAPE = r"\\(?:x[0-9A-Fa-f]{2}|u[0-9A-Fa-f]{4}|.)"
_TOKEN = re.compile(
    r"(?P<open>\((?:\?:|\?P?<\w+>)?)|(?P<repeat>[*+?]|\{(?P<least>[0-9]+)(?:,(?P<most>[0-9]*))?\})\??"
    rf"|\[(?P<negated>\^?)(?P<members>(?:\\.|[^\]\\])*)\]|{_ESCAPE}|.",
    re.DOTALL,
)
_MEMBER = re.compile(rf"(\\[dws])|({_ESCAPE}|.)(?:-(?!\\[dws])({_ESCAPE}|.))?", re.DOTALL)
_SHORTHANDS = {r"\d": "0-9", r"\w": "0-9A-Za-z_", r"\s": r"\x20"}
_CONTROLS = {r"\n": "\n", r"\r": "\r", r"\t": "\t", r"\f": "\f", r"\v": "\v"}
_ESCAPED_IN_JSON = r"\x00-\x1F\x22\x5C"
_ANY = f"[^{_ESCAPED_IN_JSON}]"
_MAX_DEPTH = 50
# llama.cpp refuses a grammar that counts further.
MOST_REPEATS = 1_999


class _Unwritable(Exception):
    pass


def in_known_syntax(pattern: str) -> str | None:
    """The result matches nothing that the pattern does not. None for lookarounds, backreferences and the like."""
    try:
        branches = [_branch(tokens) for tokens in _branches(pattern)]
    except _Unwritable:
        return None
    return f"^{branches[0]}$" if len(branches) == 1 else f"^({'|'.join(branches)})$"


def _branches(pattern: str) -> list[list[re.Match[str]]]:
    branches: list[list[re.Match[str]]] = [[]]
    depth = 0
    for token in _TOKEN.finditer(pattern):
        depth += bool(token["open"]) - (token[0] == ")")
        # A `[` that is never closed has been read to the pattern's end, as each later one would be too.
        if token[0] == "[" or not 0 <= depth <= _MAX_DEPTH:
            raise _Unwritable
        if token[0] == "|" and not depth:
            branches.append([])
        else:
            branches[-1].append(token)
    if depth:
        raise _Unwritable
    return branches


def _branch(tokens: list[re.Match[str]]) -> str:
    starts, ends = bool(tokens) and tokens[0][0] == "^", bool(tokens) and tokens[-1][0] == "$"
    parts, can_repeat = [], False
    for token in tokens[starts : len(tokens) - ends]:
        if token["repeat"]:
            least, most = float(token["least"] or 0), float(token["most"] or token["least"] or 0)
            if not can_repeat or not least <= most <= MOST_REPEATS:
                raise _Unwritable
        parts.append(token["repeat"] or ("(" if token["open"] else _atom(token)))
        can_repeat = not (token["repeat"] or token["open"] or token[0] == "|")
    # A pattern may match anywhere in a string, and a grammar must match all of it.
    return "".join(["" if starts else f"{_ANY}*", *parts, "" if ends else f"{_ANY}*"])


def _atom(token: re.Match[str]) -> str:
    text = token[0]
    if text in (")", "|") or (text.isascii() and text.isalnum()):
        return text
    if text in ("^", "$") or token["members"] == "":
        raise _Unwritable
    if text == ".":
        return _ANY
    if shorthand := _SHORTHANDS.get(text.lower()):
        return _class(shorthand, negated=text.isupper())
    if token["members"]:
        return _class("".join(map(_member, _MEMBER.finditer(token["members"]))), bool(token["negated"]))
    if (character := _character(text)) in (r"\x22", r"\x5C") or r"\x00" <= character < r"\x20":
        raise _Unwritable
    return f"[{character}]"


def _class(members: str, negated: bool) -> str:
    return f"[^{members}{_ESCAPED_IN_JSON}]" if negated else f"[{members}]"


def _member(member: re.Match[str]) -> str:
    shorthand, first, last = member.groups()
    return _SHORTHANDS[shorthand] if shorthand else "-".join(map(_character, filter(None, (first, last))))


def _character(text: str) -> str:
    if len(text) > 2:
        text = chr(int(text[2:], 16))
    elif len(text) == 2:
        if text[1].isalnum() and text not in _CONTROLS:
            raise _Unwritable
        text = _CONTROLS.get(text, text[1])
    if text.isascii():
        return text if text.isalnum() else f"\\x{ord(text):02X}"
    return f"\\U{ord(text):08X}"

"""Grades a reply by whether it gives a short text."""

import ast
import re
import unicodedata
import warnings
from collections.abc import Sequence

from lmedge_lab.graders.extraction import plain, sentences, stated_answers

# Chinese and Japanese put no spaces between words.
_WORD = re.compile(r"[\u3040-\u9fff]|(?<!\w)-?\d+(?:\.\d+)?(?!\w)|[^\W\u3040-\u9fff]+[+#]*")
_ARTICLES = ("a", "an", "the")
_DENIALS = ("not", "t", "never", "or", "nor")
_OPPOSITES = {"yes": "no", "no": "yes", "true": "false", "false": "true"}
_JSON_CONSTANTS = {"true": "True", "false": "False", "null": "None"}
_LONGEST_LITERAL_CHARS = 10_000


def grade_text(reply: str, reference: str, wrong: Sequence[str] = ()) -> bool:
    stated = next((span for span in stated_answers(reply) if plain(span) or span == reference.strip("'\"")), None)
    parts = sentences(reply) or [""]
    spans = [stated] if stated is not None else [parts[-1], parts[0]]
    if reference.startswith(tuple("[({'\"")) and (literal := _literal(reference)):
        return any(_is_literal(span, literal[0]) for span in spans)
    if not (wanted := words(reference)):
        return any(plain(span).removesuffix(".") == reference for span in spans)
    rivals = [words(text) for text in (*wrong, _OPPOSITES.get(reference.lower(), ""))]
    for span in spans:
        said = words(plain(span))
        if said == wanted or (wanted[0] in _OPPOSITES and len(wanted) == 1 and said[:1] == wanted):
            return True
        if any(holds(said, rival) for rival in rivals):
            return False
        if holds(said, wanted):
            return not any(holds(said, [word, *wanted]) or holds(said, [*wanted, "or"]) for word in _DENIALS)
    return False


def words(text: str) -> list[str]:
    found = _WORD.findall(unicodedata.normalize("NFKC", text).casefold().replace("_", " "))
    return found[1:] if len(found) > 1 and found[0] in _ARTICLES else found


def holds(said: list[str], wanted: list[str]) -> bool:
    return bool(wanted) and f" {' '.join(wanted)} " in f" {' '.join(said)} "


def _is_literal(span: str, wanted: object) -> bool:
    """A reference in brackets or quotes is a Python value, so its case and its spaces matter."""
    bare = span.strip("*`").removesuffix(".").strip("*`")
    as_python = re.sub(r"\b(true|false|null)\b", lambda match: _JSON_CONSTANTS[match[0]], bare)
    return wanted in (span, bare) or any(_literal(text) == [wanted] for text in (bare, as_python))


def _literal(text: str) -> list[object]:
    """The value in a list, since it may itself be None. Empty if the text is no literal."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return [ast.literal_eval(text.strip())] if len(text) <= _LONGEST_LITERAL_CHARS else []
    except (SyntaxError, ValueError, TypeError, MemoryError, RecursionError):
        return []

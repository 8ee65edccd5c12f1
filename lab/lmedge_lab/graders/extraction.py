"""Finds where a reply states its answer, among its reasoning and its markup."""

import json
import re
from collections import deque
from collections.abc import Iterator

_THINKING_START = re.compile(r"<(?:think|thinking|thought|reasoning)>", re.IGNORECASE)
_THINKING_END = re.compile(r"</(?:think|thinking|thought|reasoning)>", re.IGNORECASE)
# Models write invalid JSON so often that a parser would miss many answers.
_JSON_FIELD = re.compile(
    r"""["'](?:final[_ ]?)?answer["']\s*:\s*(?:"((?:[^"\\]|\\.)*)"(?=\s*(?:[,}`]|$))|([^\n]+))""", re.IGNORECASE
)
_BOX = re.compile(r"\\(?:boxed|fbox)\s*\{")
_ELEMENT = re.compile(r"<answer>((?:(?!<answer>).)*?)</answer>", re.IGNORECASE | re.DOTALL)
_OPENERS = r"(?:\s|\*\*|\\\[|\$\$|```\w*\n)*"
# The spans of marks can overlap, so both their length and their number are bounded for a model that repeats itself.
_REST_OF_LINE = r"(?=([^\n]{1,2000}))"
_MOST_MARKS = 32
_LABEL = re.compile(
    rf"(?:\banswer[*_ ]*(?:is[*_ ]*)?[:：]|^[#* ]*(?:final )?answer[* ]*$){_OPENERS}{_REST_OF_LINE}"
    r"|^#### *(?=([-$\d][\d,.]*) *$)",
    re.IGNORECASE | re.MULTILINE,
)
_PHRASE = re.compile(
    rf"\b(?:answer|result|correct (?:option|choice)) (?:is|would be|must be)\b:?{_OPENERS}{_REST_OF_LINE}",
    re.IGNORECASE,
)
_LATEX_TEXT = re.compile(r"\\(?:text(?:bf|it|rm|tt)?|math(?:rm|bf)|mbox)\s*\{([^{}]*)\}")
_MARKUP = re.compile(r"\*\*|`+|\\[()\[\]]|\\(?:left|right)\b|\\[,!;]|\\(?=[$% ])")
_SENTENCE_END = re.compile(r"(?<=[.!?])\s+(?=[A-Z])|\n+")
BOLD = re.compile(r"\*\*([^*\n]+)\*\*")


def shows_thinking(reply: str) -> bool:
    return bool(_THINKING_START.search(reply) or _THINKING_END.search(reply))


def without_thinking(reply: str) -> str:
    """Some templates open the block in the prompt, so the reply holds only its end."""
    return _THINKING_START.split(_THINKING_END.split(reply)[-1])[0].strip()


def stated_answers(reply: str) -> Iterator[str]:
    """The spans that are marked as the answer: the surest mark first, and of each mark the last use first."""
    for field in reversed(list(_JSON_FIELD.finditer(reply))):
        yield _unescaped(field[1]) if field[1] is not None else _bare_value(field[2])
    yield from reversed(_ELEMENT.findall(reply))
    marked = [(box.end(), _braced(reply, box.end())) for box in _last(_BOX, reply)]
    marked += [(label.start(), (label[1] or label[2]).strip()) for label in _last(_LABEL, reply)]
    yield from (span for _, span in sorted(marked, reverse=True))
    yield from (sentences(said[1])[0] for said in reversed(_last(_PHRASE, reply)) if said[1].strip())


def plain(span: str) -> str:
    """Without Markdown and LaTeX decoration."""
    return _MARKUP.sub("", _LATEX_TEXT.sub(r"\1", span)).strip()


def sentences(text: str) -> list[str]:
    return [sentence.strip() for sentence in _SENTENCE_END.split(text) if sentence.strip()]


def _last(mark: re.Pattern[str], reply: str) -> deque[re.Match[str]]:
    return deque(mark.finditer(reply), maxlen=_MOST_MARKS)


def _unescaped(string: str) -> str:
    # JSON would read the \f of \frac as a form feed.
    if re.search(r"(?<!\\)\\(?:frac|boxed|text|times)", string):
        return string
    try:
        return str(json.loads(f'"{string}"', strict=False))
    except ValueError:
        return string


def _bare_value(rest: str) -> str:
    try:
        return rest[: json.JSONDecoder().raw_decode(rest)[1]] if rest[0] != '"' else rest.rstrip(" ,}")
    except (ValueError, RecursionError):
        return rest.rstrip(" ,").removesuffix("}" if rest.count("}") > rest.count("{") else "")


def _braced(text: str, start: int) -> str:
    depth = 1
    for index in range(start, len(text)):
        depth += {"{": 1, "}": -1}.get(text[index], 0)
        if not depth:
            return text[start:index]
    return text[start:]

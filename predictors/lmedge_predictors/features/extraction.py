"""The paper's structural and linguistic features."""

import re

import msgspec
from textstat import textstat

from lmedge_predictors.features.kinds import Kind, prompt_kind
from lmedge_predictors.features.sample import Sample
from lmedge_predictors.features.tokens import count_tokens
from lmedge_predictors.request import ChatRequest

_DIGIT = re.compile(r"\d")
_SYMBOL = re.compile(r"[^\w\s]")
_FOLLOW_UP_CHARS = 200


class Features(msgspec.Struct, frozen=True):
    """Sizes cover the whole conversation. The rest describes the last thing that the user said."""

    version: int
    kind: Kind
    messages: int
    images: int
    tools: int
    prompt_bytes: int
    prompt_tokens: int
    tool_tokens: int
    chars: int
    words: int
    sentences: int
    unique_words: int
    lexical_diversity: float
    word_length: float
    digit_share: float
    symbol_share: float
    non_ascii_share: float
    ari: float
    coleman_liau: float
    lix: float
    rix: float


def extract_features(request: ChatRequest) -> Features:
    texts = [message.text for message in request.messages]
    texts += [_as_json(message.tool_calls) for message in request.messages if message.tool_calls]
    tools = _as_json(request.tools) if request.tools else ""
    images = [image for message in request.messages for image in message.images]
    asked = [message.text for message in request.messages if message.role == "user"] or texts[:1]
    last = Sample(asked[-1])
    sample, words, unique_words = last.text, last.words, len(last.unique)
    size = max(len(sample), 1)
    scale = len(asked[-1]) / size
    return Features(
        version=1,
        kind=_conversation_kind(last, request),
        messages=len(request.messages),
        images=len(images),
        tools=len(request.tools),
        prompt_bytes=sum(map(_size_bytes, [*texts, tools, *images])),
        prompt_tokens=count_tokens(texts),
        tool_tokens=count_tokens([tools]),
        chars=len(asked[-1]),
        words=round(len(words) * scale),
        sentences=round(textstat.sentence_count(sample) * scale),
        unique_words=unique_words,
        lexical_diversity=round(unique_words / max(len(words), 1), 4),
        word_length=round(sum(map(len, words)) / max(len(words), 1), 2),
        digit_share=round(len(_DIGIT.findall(sample)) / size, 4),
        symbol_share=round(len(_SYMBOL.findall(sample)) / size, 4),
        non_ascii_share=round((len(sample) - len(sample.encode("ascii", "ignore"))) / size, 4),
        # textstat's other scores count syllables, for which it tries to download a dictionary.
        ari=round(textstat.automated_readability_index(sample), 2),
        coleman_liau=round(textstat.coleman_liau_index(sample), 2),
        lix=round(textstat.lix(sample), 2),
        rix=round(textstat.rix(sample), 2),
    )


def _conversation_kind(last: Sample, request: ChatRequest) -> Kind:
    """A short message such as "why?" is as hard as the question or the instructions that it follows."""
    kind = prompt_kind(last)
    if kind in ("chat", "knowledge") and len(last.text) < _FOLLOW_UP_CHARS:
        earlier = [message for message in request.messages[-7:-1] if message.role == "user"]
        if kind == "knowledge" and request.messages[0].role == "system":
            earlier.insert(0, request.messages[0])
        for message in reversed(earlier):
            earlier_kind = prompt_kind(Sample(message.text))
            if earlier_kind in ("maths", "code", "reasoning") or (kind == "chat" and earlier_kind != "chat"):
                return earlier_kind
    return kind


def _as_json(value: object) -> str:
    return msgspec.json.encode(value).decode()


def _size_bytes(text: str) -> int:
    return len(text) if text.isascii() else len(text.encode())

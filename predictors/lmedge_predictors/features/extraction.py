"""The paper's structural and linguistic features, and signs of how hard a prompt is."""

import re
import string

import msgspec

from lmedge_config.kinds import Kind
from lmedge_predictors.features.kinds import conversation_kind
from lmedge_predictors.features.language import is_foreign
from lmedge_predictors.features.readability import readability
from lmedge_predictors.features.sample import Sample
from lmedge_predictors.features.signature import text_hash, word_hashes
from lmedge_predictors.features.subjects import MATHEMATICS
from lmedge_predictors.features.tokens import count_tokens
from lmedge_predictors.features.wishes import asked_words, is_light
from lmedge_predictors.request import ChatRequest

# Goes up when a feature changes its meaning. Traces and trained models of another version are not mixed in.
FEATURE_VERSION = 1

_OPENING_CHARS = 200
_MEASURED_CHARS = 500_000
# The scores are averages, so the start of a prompt will do.
_READABILITY_CHARS = 200
# This pattern and _SYMBOLS open with a plain set of characters, which the regex engine scans for much faster.
_SENTENCE_END = re.compile(r"[.!?。！？](?:(?<![.!?])|\s|$)")
_NOTATION = re.compile(r"\\[a-z\[(]|\^|\$[a-zA-Z(]|[\d)]\$")
_SYMBOLS = re.compile(r"[!-/:-@\[-`{-~][!-/:-@\[-`{-~]*")
_DIGITS, _PUNCTUATION = string.digits.encode(), string.punctuation.encode()
_LIGHT_KINDS = ("writing", "summary", "extraction", "knowledge", "science")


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
    lines: int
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
    numbers: int
    longest_number: int
    notation: int  # marks of LaTeX and of powers
    jargon: int  # words of mathematics beyond arithmetic
    choices: int
    structured: bool  # the answer is wanted as JSON
    light: bool
    foreign: bool  # not in English
    asked_words: int
    prompt_hash: str
    opening_hash: str  # requests that share it may share a node's prompt cache
    reply_to_hash: str  # of the answer that the prompt follows, if any
    word_hashes: bytes


def extract_features(request: ChatRequest) -> Features:
    messages = request.messages
    texts = [message.text for message in messages]
    texts += [_as_json(message.tool_calls) for message in messages if message.tool_calls]
    earlier_tokens = 0
    if request.completion:
        texts.append(request.completion.suffix)
        earlier_tokens = len(request.completion.context)
    tools = _as_json(request.tools) if request.tools else ""
    images = [image for message in messages for image in message.images]
    asked = next((message.text for message in reversed(messages) if message.role == "user"), texts[0])
    answered = next((message for message in reversed(messages) if message.role in ("assistant", "tool")), None)
    sample = Sample(asked)
    text, words = sample.text, max(len(sample.words), 1)
    size = max(len(text), 1)
    scale = len(asked) / size
    plain = text.encode("ascii", "ignore")
    non_ascii_share = (len(text) - len(plain)) / size
    kind, scores = conversation_kind(sample, messages), readability(text[:_READABILITY_CHARS])
    return Features(
        version=FEATURE_VERSION,
        kind=kind,
        messages=len(messages),
        images=len(images),
        tools=len(request.tools),
        prompt_bytes=_size_bytes([*texts, tools, *images]),
        prompt_tokens=count_tokens(texts) + earlier_tokens,
        tool_tokens=count_tokens([tools]) if tools else 0,
        chars=len(asked),
        words=round(len(sample.words) * scale),
        sentences=round(max(len(_SENTENCE_END.findall(text)), 1) * scale),
        lines=round(text.count("\n") * scale) + 1,
        unique_words=len(sample.unique),
        lexical_diversity=round(len(sample.unique) / words, 4),
        word_length=round(sum(map(len, sample.words)) / words, 2),
        digit_share=round(_count(plain, _DIGITS) / size, 4),
        symbol_share=round(_count(plain, _PUNCTUATION) / size, 4),
        non_ascii_share=round(non_ascii_share, 4),
        ari=scores.ari,
        coleman_liau=scores.coleman_liau,
        lix=scores.lix,
        rix=scores.rix,
        numbers=sample.numbers,
        longest_number=max(map(len, sample.numerals), default=0),
        notation=len(_NOTATION.findall(text)) if sample.has_markup and kind != "code" else 0,
        jargon=len(sample.unique & MATHEMATICS),
        choices=sample.choices,
        structured="json" in sample.unique or request.format is not None,
        light=kind in _LIGHT_KINDS and not sample.choices and is_light(sample),
        foreign=kind != "code" and is_foreign(sample),
        asked_words=asked_words(sample),
        prompt_hash=text_hash(text),
        opening_hash=text_hash((tools or texts[0])[:_OPENING_CHARS]),
        reply_to_hash=text_hash(f"{answered.role} {answered.text[:_OPENING_CHARS]}") if answered else "",
        word_hashes=word_hashes(sample.unique.union(_SYMBOLS.findall(text))),
    )


def _count(text: bytes, characters: bytes) -> int:
    return len(text) - len(text.translate(None, characters))


def _as_json(value: object) -> str:
    return msgspec.json.encode(value).decode()


def _size_bytes(texts: list[str]) -> int:
    """In UTF-8. Of a very long prompt, an estimate from evenly spaced characters."""
    wide = [text for text in texts if not text.isascii()]
    if not wide:
        return sum(map(len, texts))
    step = sum(map(len, wide)) // _MEASURED_CHARS + 1
    sample = "".join([text[::step] for text in wide])
    extra = (len(sample.encode()) - len(sample)) * sum(map(len, wide)) // max(len(sample), 1)
    return sum(map(len, texts)) + extra

"""Sorts a prompt into a kind, by the work that it orders or else by the signs that each kind leaves in its text.

Most signs are words, looked up in sets, which costs a tenth of searching for them. A prompt that shows
no sign is taken for a real question, since the price of mistaking one for small talk is a wrong answer.
"""

import re

from lmedge_config.kinds import Kind
from lmedge_predictors.features.instructions import asked_work, mentions_a_composition, standing_work
from lmedge_predictors.features.language import is_foreign
from lmedge_predictors.features.sample import Sample, vocabulary
from lmedge_predictors.features.science import is_science
from lmedge_predictors.features.small_talk import is_small_talk, may_accept_an_offer
from lmedge_predictors.features.subjects import is_code, is_maths
from lmedge_predictors.request import Message

# Open WebUI's retrieval template also opens with "### Task:", but a user is waiting for that answer.
_BACKGROUND = re.compile(
    r"### task:.{0,200}?(concise.{0,30} title|1-3 broad tags|(predict|suggest) 3-5.{0,40} (follow-up|questions)"
    r"|generating search queries|autocompletion system|image generation task)"
    r"|your task is to reflect the speaker's likely facial",
    re.DOTALL,
)
_WRITING = vocabulary("rewrite rephrase reword paraphrase proofread shorten translate pretend roleplay")
# A JSON schema that follows this much text is to be filled in from that text.
_SCHEMA_DOCUMENT_CHARS = 600
_SCHEMA = re.compile(r'"(?:properties": ?\{|required": ?\[)')
_REASONING = vocabulary("riddle puzzle logic logical logically deduce suppose tradeoffs analyze analyse prove")
_REASONING_PHRASES = ("step by step", "step-by-step", "your reasoning", "what if", "pros and cons", "would happen")
_REASONING_PHRASE_WORDS = vocabulary("step reasoning if pros happen")
_CONDITIONAL = re.compile(r"\bif\b[^?]{5,300}\?")

_FOLLOW_UP_CHARS, _FOLLOW_UP_WORDS = 200, 12
_FOLLOW_UP_OPENINGS = vocabulary("and but also now then so yes no ok okay more less make try same another add")
_BACK_REFERENCES = vocabulary("it that this them those again instead shorter longer")
_QUESTION_WORDS = vocabulary("who what where when which")
_HARD_KINDS = ("maths", "code", "reasoning")


def conversation_kind(last: Sample, messages: tuple[Message, ...]) -> Kind:
    """The kind of the user's last message, read with the system prompt and the turns before it."""
    if _BACKGROUND.match(last.lowered):
        return "background"
    system = messages[0].text if messages[0].role == "system" else ""
    if kind := asked_work(last) or (system and standing_work(system)):
        return kind
    kind = _kind_by_signs(last)
    if kind in ("chat", "knowledge") and len(messages) > 1 and len(last.text) < _FOLLOW_UP_CHARS:
        kind = _inherited_kind(last, kind, messages, system)
    # A system prompt that opens with an order makes even "morning" the subject of that work.
    if kind == "chat" and system and (ordered := asked_work(Sample(system[:_FOLLOW_UP_CHARS]))):
        return ordered
    return "knowledge" if kind == "chat" and _is_more_than_chat(last, messages) else kind


def _inherited_kind(last: Sample, kind: Kind, messages: tuple[Message, ...], system: str) -> Kind:
    """A short message such as "why?" is as hard as the question or the instructions that it follows.

    Any short question may belong to a hard problem, but only a clear follow-up takes on the other kinds.
    """
    follows = kind == "chat" or _is_follow_up(last)
    for message in reversed(messages[-7:-1]):
        if message.role != "user":
            continue
        earlier = Sample(message.text)
        earlier_kind = asked_work(earlier) or _kind_by_signs(earlier)
        if earlier_kind in _HARD_KINDS or (follows and earlier_kind not in ("chat", "knowledge")):
            return earlier_kind
        if earlier_kind != "chat":
            if kind == "chat" and not _is_follow_up(earlier):
                return "knowledge"
            kind, follows = "knowledge", follows and _is_follow_up(earlier)
    if kind == "knowledge" and system and (system_kind := _kind_by_signs(Sample(system))) in _HARD_KINDS:
        return system_kind
    return kind


def _is_follow_up(sample: Sample) -> bool:
    words = sample.words
    if not words or len(words) > _FOLLOW_UP_WORDS:
        return not words
    if words[0] in _FOLLOW_UP_OPENINGS or not sample.unique.isdisjoint(_BACK_REFERENCES):
        return True
    if words[0] in _QUESTION_WORDS:
        return len(words) == 1 or words[1] in ("about", "else")
    return len(words) <= 4


def _is_more_than_chat(last: Sample, messages: tuple[Message, ...]) -> bool:
    if messages[-1].role == "tool" or any(message.images for message in messages):
        return True
    answer = next((message for message in reversed(messages) if message.role == "assistant"), None)
    return answer is not None and may_accept_an_offer(last, answer.text)


def _kind_by_signs(sample: Sample) -> Kind:
    text, words = sample.lowered, sample.unique
    if is_small_talk(sample):
        return "chat"
    if is_code(text, words):
        return "code"
    if ("properties" in words or "required" in words) and _follows_a_document(_SCHEMA.search(text)):
        return "extraction"
    if not sample.choices and (not words.isdisjoint(_WRITING) or mentions_a_composition(sample)):
        return "writing"
    maths = is_maths(sample)
    if is_science(sample, looks_like_maths=maths):
        return "science"
    if maths:
        return "maths"
    if sample.choices:
        return "knowledge"
    # A word problem in a language whose words are not known here.
    if len(sample.numerals) >= 3 and text.endswith(("?", "？", "؟")) and is_foreign(sample):
        return "maths"
    return "reasoning" if _asks_for_reasoning(text, words) else "knowledge"


def _follows_a_document(schema: re.Match[str] | None) -> bool:
    return schema is not None and schema.start() > _SCHEMA_DOCUMENT_CHARS


def _asks_for_reasoning(text: str, words: frozenset[str]) -> bool:
    if not words.isdisjoint(_REASONING):
        return True
    if words.isdisjoint(_REASONING_PHRASE_WORDS):
        return False
    return any(phrase in text for phrase in _REASONING_PHRASES) or bool("if" in words and _CONDITIONAL.search(text))

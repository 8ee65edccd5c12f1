"""What a prompt says about the answer that it wants."""

import re

from lmedge_predictors.features.sample import Sample, vocabulary

_REWORDING = vocabulary("rewrite rephrase reword paraphrase proofread summarize summarise shorten")
_LABELS = vocabulary("title titles headline slogan caption subject")
_LABEL_TASK = re.compile(
    r"\b(write|give|suggest|generate|create|make|propose|need)\b[^.?!:\n]{0,30}"
    r"\b(title|headline|slogan|caption|subject line)s?\b|^title\b"
)
_POLISH = vocabulary("grammar spelling typos polite formal")
_POLISH_TASK = re.compile(r"\b(fix|correct|make)\b.{0,30}\b(grammar|spelling|typos|polite|formal)\b")
_SUMMARY = vocabulary("summarize summarise")
_UNIT_WORDS = {"word": 1, "sentence": 20, "line": 10, "paragraph": 90, "page": 450}
_UNITS = frozenset(_UNIT_WORDS) | {f"{unit}s" for unit in _UNIT_WORDS}
_COUNTS = {"a single": 1, "one": 1, "two": 2, "three": 3, "four": 4, "five": 5, "ten": 10}
_SIZE = re.compile(
    rf"\b(?:in|with|under|within|about|around|than|of|to|least|most|an?|write|only) "
    rf"(\d{{1,2}},\d{{3}}|\d{{1,5}}|{'|'.join(_COUNTS)})[ -]({'|'.join(_UNIT_WORDS)})"
)
_BARE_ANSWER = (
    "yes or no",
    "true or false",
    "only the letter",
    "only the number",
    "just the answer",
    "only the answer",
)
_BARE_ANSWER_WORDS = vocabulary("or only just")
# An instruction about the answer stands at the start or the end, not inside a pasted document.
_EDGE_CHARS = 150


def is_light(sample: Sample) -> bool:
    """Rewording or naming a text that the prompt supplies takes little knowledge and no reasoning."""
    return _wants_rewording(sample) or _wants_label(sample)


def _wants_rewording(sample: Sample) -> bool:
    return bool(sample.unique & _REWORDING or (sample.unique & _POLISH and _POLISH_TASK.search(sample.lowered)))


def _wants_label(sample: Sample) -> bool:
    return bool(sample.unique & _LABELS and _LABEL_TASK.search(sample.lowered[:_EDGE_CHARS]))


def asked_words(sample: Sample) -> int:
    """The length asked for, or 0."""
    edges = f"{sample.lowered[:_EDGE_CHARS]}\n{sample.lowered[-_EDGE_CHARS:]}"
    # In a problem with figures, "20 pages" is one of them.
    if sample.unique & _UNITS and sample.numbers <= 2 and (size := _SIZE.search(edges)):
        return (_COUNTS.get(size[1]) or int(size[1].replace(",", ""))) * _UNIT_WORDS[size[2]]
    if not sample.unique.isdisjoint(_BARE_ANSWER_WORDS) and any(phrase in edges for phrase in _BARE_ANSWER):
        return 3
    if _wants_label(sample):
        return 15
    if sample.unique & _SUMMARY:
        return min(20 + len(sample.words) // 2, 150)
    return len(sample.words) if _wants_rewording(sample) else 0

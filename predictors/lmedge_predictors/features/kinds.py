"""Sorts a prompt into a kind, by the signs that each kind leaves in its text."""

import re
from typing import Literal

Kind = Literal["maths", "code", "knowledge", "reasoning", "writing", "chat", "background"]

# Open WebUI's retrieval template also opens with "### Task:", but a user is waiting for that answer.
_BACKGROUND = re.compile(
    r"### task:.{0,200}?(concise.{0,30} title|1-3 broad tags|(predict|suggest) 3-5|generating search queries"
    r"|autocompletion system|image generation task)|your task is to reflect the speaker's likely facial",
    re.DOTALL,
)
_CODE = re.compile(
    r"```|\bdef \w+\(|\bfunction\s*\w*\(|#include|^import \w+|^from \w+ import|traceback \(|\bselect \S+ from"
    r"|\b(python|javascript|typescript|golang|sql|html|css|regex|bash|dockerfile|stack trace|compiler?"
    r"|refactor|debug|unit tests?|time complexity|source code|this code|my code)\b|c\+\+"
    r"|\b(write|implement|develop|fix)\b.{0,40}\b(function|program|script|algorithm|class|code)\b"
    r"|\bin (rust|java|c#)(?!\w)",
    re.MULTILINE,
)
_WRITING = re.compile(
    r"\b(write|compose|draft|craft|create|tell me)\b.{0,50}\b(story|poem|essay|e-?mail|letter|blog|post|song"
    r"|haiku|article|speech|paragraph|review|headline|slogan|limerick|title|description|outline|dialogue)"
    r"|\b(rewrite|rephrase|paraphrase|proofread|summari[sz]e|translate|pretend|role-?play)\b"
)
_CHOICES = re.compile(r"^\(?a[.)] .*\n+\(?b[.)] ", re.MULTILINE)
_MATHS = re.compile(
    r"\\(frac|sqrt|int|sum|cdot|boxed)|\d ?[+*×÷^=] ?\(?\d|\d [-/x] \d|\b\d*[xyn] ?[+^=<>] ?\d"
    r"|\b(solve for|equations?|integral|derivative|polynomial|theorem|prove that|probability|remainder"
    r"|square root|prime numbers?|integers?|inequality|triangle)\b"
)
_QUANTITY = re.compile(
    r"\d[\d,.]*|\b(two|three|four|five|six|seven|eight|nine|ten|twelve|twenty|twice|half|double|dozen|third)\b"
)
_ASKS_AMOUNT = re.compile(
    r"\bhow (many|much|long|far|old|fast|tall)\b"
    r"|\b(calculate|compute|total|average|percent(age)?|sum|difference|profit|cost|area|number of)\b"
)
_REASONING = re.compile(
    r"\b(riddle|puzzle|logic(al(ly)?)?|deduce|step.by.step|your reasoning|what if|suppose|trade-?offs?"
    r"|pros and cons|analy[sz]e|what would happen|does it follow|true, false)\b|\bif\b[^?]{5,300}\?"
)
_SMALL_TALK = re.compile(
    r"\b(how are you|who are you|your name|what can you do|what's up|how's it going|a joke|thanks?)\b"
)
_QUESTION = re.compile(
    r"[?？؟]|\b(who|what|when|where|which|why|how|explain|describe|define|list|compare|tell me about)\b"
)


def prompt_kind(sample: str) -> Kind:
    text = sample.lower().strip()
    if _BACKGROUND.match(text):
        return "background"
    if _CODE.search(text):
        return "code"
    if _WRITING.search(text):
        return "writing"
    if _MATHS.search(text):
        return "maths"
    if _CHOICES.search(text):
        return "knowledge"
    if _ASKS_AMOUNT.search(text) and len(_QUANTITY.findall(text)) >= 2:
        return "maths"
    if _REASONING.search(text):
        return "reasoning"
    if len(text) < 60 and _SMALL_TALK.search(text):
        return "chat"
    # Anything long that shows no sign, as in another language, is safer taken for a real question.
    return "knowledge" if _QUESTION.search(text) or len(text.encode()) > 60 else "chat"

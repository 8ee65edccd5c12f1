"""Tells which of Ollama's models a file or a repository is, so that one model has one name on every kind of server.

A wrong match would answer a named tag with other weights, so any word that is not accounted for rules a match out.
"""

import re

from lmedge_predictors.catalogue.entries import Generation, Model
from lmedge_predictors.catalogue.words import Word, words_of
from lmedge_predictors.tag import Tag
from lmedge_predictors.traits import shipped_recogniser

_QUANTIZATION = re.compile(
    r"(?<![a-z0-9])((ud-|i1-)?(i?q\d(_[a-z0-9]+)*)|b?fp?16|fp?32|fp8|(mx|nv)fp4(_moe)?|(awq|gptq)(-int\d)?|\d-?bit)"
    r"(?![a-z0-9])"
)
_FILE_ENDING = re.compile(r"(-\d{5}-of-\d{5})?\.gguf$|:latest$")
_CHAT_WORDS = frozenset(words_of("instruct it chat"))
# Uploaders put the maker, or themselves, before the model's name, as in `google_gemma-3-4b-it`.
_HARMLESS_WORDS = _CHAT_WORDS | frozenset(
    words_of("gguf mlx meta google qwen microsoft mistralai openai nvidia ibm allenai huggingfacetb ai")
    + words_of("unsloth bartowski ggml org")
)
_ACTIVE_SIZE = re.compile(r"a([\d.]+)b")
# The catalogue rates two versions of each of these as one.
_SEVERAL_VERSIONS = ("gemma", "granite3-moe")
# A generation that has both of these has two sets of weights in each size.
_VARIANTS = (Word("thinking"), Word("instruct"))


def quantization_in(name: str) -> str:
    """Such as Q4_K_M, F16 or AWQ. It is empty if the name has none."""
    found = _QUANTIZATION.search(name.lower())
    return usual_spelling(found[0]) if found else ""


def usual_spelling(quantization: str) -> str:
    return quantization.upper().replace("FP16", "F16").replace("FP32", "F32").removesuffix("_MOE")


def model_part(name: str) -> str:
    """The name without its folder, its quantization and the ending of its file."""
    name = _FILE_ENDING.sub("", name.lower().replace("\\", "/").rpartition("/")[2])
    return _QUANTIZATION.sub("", name).strip("-_.:@ ").removesuffix("-gguf")


def name_in_ollama(tag: Tag, name: str, is_chat: bool = False) -> str:
    """Such as `qwen3:8b`, if `name` says no more than that. `is_chat` says that it is known to be no base model."""
    found = shipped_recogniser().recognise(tag)
    if found.relation != "same" or found.clue == "architecture" or found.model is None:
        return ""
    generation, size, words = found.generations[0], found.model.size, set(words_of(model_part(name)))
    spelled = {word for spelling in generation.names for word in words_of(spelling)}
    others = words - spelled - _HARMLESS_WORDS - {Word(size)}
    if words.isdisjoint(spelled) or not name.isascii() or generation.name in _SEVERAL_VERSIONS:
        return ""
    if not all(_is_true_of(word, generation, found.model) for word in others):
        return ""
    if not (is_chat or words & _CHAT_WORDS or _is_chat_unless_named(generation)):
        return ""
    named = f"{_library_name(generation, size)}:{size}"
    if spelled.issuperset(_VARIANTS):
        words.update(*map(words_of, tag.origins))
        return next((f"{named}-{variant.text}" for variant in _VARIANTS if variant in words), "")
    return named


def _is_true_of(word: Word, generation: Generation, model: Model) -> bool:
    if active := _ACTIVE_SIZE.fullmatch(word.text):
        return bool(model.active_billions and abs(float(active[1]) / model.active_billions - 1) < 0.3)
    return word.text == "distill" and generation.family == "deepseek"


def _is_chat_unless_named(generation: Generation) -> bool:
    """Most makers give the bare name to the base model. Since models think, all but Google give it to the chat one."""
    return generation.family == "phi" or (generation.thinking != "never" and generation.family != "gemma")


def _library_name(generation: Generation, size: str) -> str:
    """Generations can share a spelling, and Ollama's library gives it to one of them."""
    name = generation.names[0].replace(" ", "-")
    found = shipped_recogniser().named(f"{name}:{size}")
    return name if found and found.generations[0] is generation else generation.name

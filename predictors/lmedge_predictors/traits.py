"""What a tag's name and listing say about its quality."""

import functools
import math
import re
from typing import NamedTuple

from lmedge_config.model_names import parameters_in, tag_key
from lmedge_predictors.catalogue.entries import shipped_catalogue
from lmedge_predictors.catalogue.recognition import Recogniser
from lmedge_predictors.tag import Tag

# Bits for each weight, averaged over the file, as llama.cpp gives them for Llama 3.1 8B.
_BITS = {
    "IQ1": 2.1, "IQ2_XXS": 2.4, "IQ2_XS": 2.6, "IQ2_S": 2.7, "IQ2": 2.9, "Q2_K_S": 3.0, "Q2": 3.2,
    "IQ3_XXS": 3.3, "IQ3_XS": 3.5, "IQ3": 3.7, "Q3_K_S": 3.6, "Q3_K_L": 4.3, "Q3": 4.0,
    "IQ4": 4.5, "Q4_K_M": 4.9, "Q4_1": 5.1, "Q4": 4.7, "Q5": 5.6, "Q6": 6.6, "Q8": 8.5,
    # These are trained or calibrated for four bits, and lose less than their size suggests.
    "MXFP4": 5.6, "NVFP4": 5.6, "F16": 16.0, "FP16": 16.0, "BF16": 16.0, "F32": 32.0,
}  # fmt: skip
_QUANTIZATION = re.compile(r"(?<![a-z0-9])(i?q\d(_[a-z0-9]+)*|b?fp?16|f32|mxfp4)(?![a-z0-9])")
_SIZE = re.compile(r"(?<![a-z0-9.])(?:(\d+)x)?(\d+(?:\.\d+)?[mb])(?![a-z])")
USUAL_QUANTIZATION = "Q4_K_M"
USUAL_PARAMETERS = 7e9
UNKNOWN_CONTEXT_LIMIT = 131_072
_KV_BYTES_PER_TOKEN_AT_8B = 131_072


class Traits(NamedTuple):
    billions: float  # of a dense model that would be about as good
    bits: float


@functools.lru_cache(maxsize=4_096)
def traits_of(tag: Tag) -> Traits:
    return Traits(
        # A mixture of experts does about as well as the geometric mean of its total and active sizes.
        billions=tag.billions * math.sqrt(tag.active_share),
        bits=bits_of(tag.quantization) or tag.file_bytes * 8 / tag.parameters,
    )


def bits_of(quantization: str) -> float | None:
    return next((bits for name, bits in _BITS.items() if quantization.upper().startswith(name)), None)


def typical_kv_bytes(parameters: float) -> float:
    return _KV_BYTES_PER_TOKEN_AT_8B * math.sqrt(parameters / 8e9)


@functools.lru_cache(maxsize=4_096)
def tag_from_name(name: str) -> Tag:
    """A guess at a tag that no node has described."""
    key = tag_key(name)
    parameters, active_share = size_from_name(key) or (USUAL_PARAMETERS, 1.0)
    named = _QUANTIZATION.search(key)
    quantization = named[1].upper() if named else USUAL_QUANTIZATION
    return Tag(
        key=key,
        name=name,
        digest="",
        weights=key,
        parameters=parameters,
        quantization=quantization,
        file_bytes=max(round(parameters * (bits_of(quantization) or 4.9) / 8), 1),
        context_limit=UNKNOWN_CONTEXT_LIMIT,
        kv_bytes_per_token=typical_kv_bytes(parameters * active_share),
        capabilities=frozenset({"completion"}),
        active_share=active_share,
    )


def size_from_name(key: str) -> tuple[float, float] | None:
    """The parameters, and the share of them that is active. The catalogue knows what `latest` or `e4b` stands for."""
    if (size := _SIZE.search(key)) and (parameters := parameters_in(size[2])):
        experts = max(int(size[1] or 1), 1)
        return parameters * experts, min(2 / experts, 1)
    if found := shipped_recogniser().named(key):
        model = found.model or found.generations[0].models[0]
        return model.billions * 1e9, model.active_share
    return None


@functools.cache
def shipped_recogniser() -> Recogniser:
    return Recogniser(shipped_catalogue())

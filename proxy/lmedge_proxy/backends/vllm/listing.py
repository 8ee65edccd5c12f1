"""Reads vLLM's /v1/models, which gives a name and a window and no more."""

import re

from lmedge_proxy.backends.openai.listing import Listed, text
from lmedge_proxy.backends.openai.models import Model, positive_int

OWNER = "vllm"
# No route tells its `--max-num-seqs`, which is 128 or more by default. Any surplus would only wait there.
SLOTS = 64

_SEES = re.compile(
    r"vl(?![a-z])|vision|llava|pixtral|omni|minicpm-v|llama-?4|qwen3\.[5-9]|gemma-?(3(?!-?(1b|270m))|[4-9](?!b))"
    r"|mistral-small-3\.[1-9]|ministral-3"
)


def model_from_vllm(entry: Listed) -> Model:
    """vLLM refuses tools and images that it cannot take, so a guess that it can is corrected at the first request."""
    # An adapter's root is its own folder, and it is not its parent's weights.
    file = "" if entry.get("parent") else text(entry, "root")
    return Model(
        id=entry["id"],
        file=file,
        version=file,
        usual_bits=16,
        window=positive_int(entry.get("max_model_len")),
        slots=SLOTS,
        tools=True,
        vision=bool(_SEES.search(f"{file} {entry['id']}".lower())),
        resumes=True,
    )

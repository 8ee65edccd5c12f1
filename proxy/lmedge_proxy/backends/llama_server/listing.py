"""Reads what llama-server tells of a model: in /v1/models, in /props, and in a router's command line for it."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from msgspec.structs import replace

from lmedge_predictors.catalogue.identity import quantization_in
from lmedge_predictors.traits import bits_of
from lmedge_proxy.backends.openai.listing import Listed, field, text, texts
from lmedge_proxy.backends.openai.models import Model, positive_int

OWNER = "llamacpp"

_MAY_THINK = re.compile(r"think|reasoning|<\|channel\|>", re.IGNORECASE)
# Only these can be told from the size of the file, since the others mix several precisions.
_PLAIN_BITS = {8.5: "Q8_0", 16.0: "F16", 32.0: "F32"}


def from_arguments(model_id: str, arguments: Sequence[str]) -> Model:
    """A model that is not loaded. It is taken to offer tools, which is checked once it has loaded."""

    def value(*flags: str) -> str:
        return next((after for flag, after in itertools.pairwise(arguments) if flag in flags), "")

    def number(*flags: str) -> int:
        return positive_int(int(given)) if re.fullmatch(r"[0-9]{1,9}", given := value(*flags)) else 0

    file, slots = value("--model", "-m", "--hf-file", "-hff") or value("--hf-repo", "-hf"), number("--parallel", "-np")
    shares_window = not {"--kv-unified", "-kvu"}.isdisjoint(arguments)
    return Model(
        id=model_id,
        file=file,
        version=file,
        window=number("--ctx-size", "-c") // (1 if shares_window else slots or 1),
        slots=slots,
        embeds=not {"--embeddings", "--embedding"}.isdisjoint(arguments) if arguments else None,
        tools=True,
        resumes=True,
        streams_tokens=True,
    )


def with_facts(model: Model, entry: Listed, props: Any) -> Model:
    """Adds what a server that has loaded the model tells of it."""
    parameters, file_bytes = positive_int(field(entry, "meta", "n_params")), positive_int(field(entry, "meta", "size"))
    file, template = text(props, "model_path") or model.file, text(props, "chat_template")
    caps = field(props, "chat_template_caps")
    window = positive_int(field(props, "default_generation_settings", "n_ctx")) or positive_int(
        field(entry, "meta", "n_ctx")
    )
    return replace(
        model,
        file=file,
        parameters=parameters,
        file_bytes=file_bytes,
        quantization=_quantization(re.split(r"[/\\]", file)[-1], 8 * file_bytes / max(parameters, 1)),
        trained_window=positive_int(field(entry, "meta", "n_ctx_train")),
        window=window,
        slots=positive_int(field(props, "total_slots")),
        # Older builds do not say what the template can do.
        tools=field(caps, "supports_tools") is True if caps else "tools" in template,
        vision=field(props, "modalities", "vision") is True,
        thinks=True if "enable_thinking" in template else None if _MAY_THINK.search(template) else False,
        may_truncate=False,
        resumes=True,
        streams_tokens=True,
    )


def sees(entry: Listed) -> bool:
    return "image" in texts(entry, "architecture", "input_modalities")


def _quantization(file: str, bits: float) -> str:
    """The server does not say. The file's name usually does, and is believed unless the size contradicts it."""
    named = quantization_in(file)
    measured = next((name for plain, name in _PLAIN_BITS.items() if plain <= round(bits, 1) <= plain + 0.1), "")
    return measured if measured and abs((bits_of(named.removeprefix("UD-")) or 0) - bits) > 1 else named

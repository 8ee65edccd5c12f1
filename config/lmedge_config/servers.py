"""The kinds of server: how messages speak of them, and what `nodes.models` says of their models."""

from fnmatch import fnmatchcase

from msgspec.structs import asdict

from lmedge_config.schema import ModelSettings, NodeSettings

_TITLES = {"ollama": "Ollama", "vllm": "vLLM", "lm-studio": "LM Studio", "openai": "OpenAI-compatible server"}


def title(kind: str) -> str:
    return _TITLES.get(kind, kind)


def advice_to_add_model(kind: str) -> str:
    """Advice for a node that has no models."""
    return "Add one there, as with `ollama pull llama3.2`." if kind == "ollama" else f"Add one in {title(kind)}."


def fits(pattern: str, model_id: str) -> bool:
    """Letter case, a folder and the ending of a file may be left out of account."""
    pattern, model_id = pattern.lower(), model_id.lower()
    file = model_id.replace("\\", "/").rpartition("/")[2]
    return any(name == pattern or fnmatchcase(name, pattern) for name in (model_id, file, file.removesuffix(".gguf")))


def settings_for(node: NodeSettings, model_id: str) -> ModelSettings:
    """Each field comes from the first entry that fits and sets it. A model's own name comes before any pattern."""
    patterns = sorted((each for each in node.models if fits(each, model_id)), key=lambda each: "*" in each)
    given = (item for pattern in reversed(patterns) for item in asdict(node.models[pattern]).items())
    return ModelSettings(**{name: value for name, value in given if value})

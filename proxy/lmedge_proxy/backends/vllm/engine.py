"""What vLLM's chat route takes."""

from collections.abc import Mapping
from typing import Any, ClassVar

from lmedge_predictors.request import Think
from lmedge_proxy.backends.openai.engine import Body, Call, Engine, in_template
from lmedge_proxy.backends.openai.listing import field, text

_PROMPT_FIELDS = (
    *("model", "prompt", "messages", "tools", "chat_template_kwargs"),
    *("continue_final_message", "add_generation_prompt"),
)


class VllmEngine(Engine):
    title = "vLLM"
    options: ClassVar[Mapping[str, str]] = {
        **Engine.options,
        "top_k": "top_k",
        "min_p": "min_p",
        "repeat_penalty": "repetition_penalty",
    }
    counting: ClassVar[Body] = {"stream_options": {"include_usage": True, "continuous_usage_stats": True}}
    continues = True

    def thinking(self, think: Think) -> Body:
        return in_template(think)

    async def prompt_of(self, call: Call, body: Body) -> str:
        tokens = await _tokens(call, body)
        return text(await call("/detokenize", {"model": body["model"], "tokens": tokens}), "prompt")

    async def count(self, call: Call, body: Body) -> int:
        return len(await _tokens(call, body))


async def _tokens(call: Call, body: Body) -> list[Any]:
    tokens = field(await call("/tokenize", {key: body[key] for key in _PROMPT_FIELDS if key in body}), "tokens")
    return tokens if isinstance(tokens, list) else []


VLLM = VllmEngine()

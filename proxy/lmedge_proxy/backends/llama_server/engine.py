"""What llama-server's chat route takes."""

from collections.abc import Mapping
from typing import ClassVar

from lmedge_predictors.request import ChatRequest, Think
from lmedge_proxy.backends.openai.engine import Body, Call, Engine, in_template
from lmedge_proxy.backends.openai.listing import field, text

_SAMPLERS = ("top_k", "min_p", "typical_p", "repeat_penalty", "repeat_last_n")
_MIROSTAT = ("mirostat", "mirostat_eta", "mirostat_tau")


class LlamaEngine(Engine):
    title = "llama-server"
    options: ClassVar[Mapping[str, str]] = {
        **Engine.options,
        **{name: name for name in (*_SAMPLERS, *_MIROSTAT)},
        "num_keep": "n_keep",
    }
    counting: ClassVar[Body] = Engine.counting | {"timings_per_token": True}
    uses_grammars = forces_by_schema = continues = continues_thinkers = True

    def thinking(self, think: Think) -> Body:
        return in_template(think)

    def gives_logprobs(self, request: ChatRequest) -> bool:
        """It refuses them in a stream that has tools."""
        return not request.tools

    async def prompt_of(self, call: Call, body: Body) -> str:
        return text(await call("/apply-template", body), "prompt")

    async def count(self, call: Call, body: Body) -> int:
        prompt = body["prompt"] if "prompt" in body else await self.prompt_of(call, body)
        tokens = field(await call("/tokenize", {"model": body["model"], "content": prompt}), "tokens")
        return len(tokens) if isinstance(tokens, list) else 0


LLAMA = LlamaEngine()

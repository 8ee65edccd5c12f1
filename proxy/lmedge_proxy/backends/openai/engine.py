"""What sets one server's chat route apart from another's."""

from collections.abc import Awaitable, Callable, Iterator, Mapping
from typing import Any, ClassVar

from lmedge_predictors.request import ChatRequest, Think
from lmedge_predictors.tag import Tag

Body = dict[str, Any]
# Posts a body to one of the server's routes for the model in hand, and returns the reply.
Call = Callable[[str, Body], Awaitable[Any]]

_STANDARD = ("temperature", "top_p", "seed", "stop", "presence_penalty", "frequency_penalty")


class Engine:
    """This one assumes no more than OpenAI's own fields."""

    title = "this server"
    options: ClassVar[Mapping[str, str]] = {name: name for name in _STANDARD}  # its names, by Ollama's
    # The fields that ask for usage. A count in every chunk, where there is one, tells how far a broken answer got.
    counting: ClassVar[Body] = {"stream_options": {"include_usage": True}}
    uses_grammars = False  # llama.cpp's, which cannot take every schema
    forces_by_schema = False  # its own `required` lets a model write text for ever instead of a call
    continues = False  # it takes `continue_final_message`
    continues_thinkers = False  # and is known to tell thought from answer when it does so for a model that thinks

    def thinking(self, think: Think) -> Body:
        """Servers differ in which of the two fields they read."""
        effort = "none" if think is False else "high" if think == "max" else think
        return {"chat_template_kwargs": {"enable_thinking": bool(think)}} | (
            {} if effort is True else {"reasoning_effort": effort}
        )

    def gives_logprobs(self, request: ChatRequest) -> bool:
        return True

    def notes(self, request: ChatRequest, tag: Tag) -> Iterator[str]:
        # The window is fixed, and the client is told if it is smaller than it asked for.
        if ignored := sorted(request.options.keys() - self.options.keys() - {"num_ctx"}):
            yield f"These options were ignored, because {self.title} does not take them: {', '.join(ignored)}."
        if request.top_logprobs is not None and not self.gives_logprobs(request):
            yield f"logprobs was ignored, because {self.title} gives none for such a request."

    async def prompt_of(self, call: Call, body: Body) -> str:
        """What its template makes of a chat, or nothing if it cannot be asked."""
        return ""

    async def count(self, call: Call, body: Body) -> int:
        """The tokens in the prompt of a chat or a completion, or 0 if it cannot be asked."""
        return 0


def in_template(think: Think) -> Body:
    """For a server that passes these to the model's template, which is where a model's switches are."""
    effort = {"reasoning_effort": "high" if think == "max" else think} if isinstance(think, str) else {}
    return {"chat_template_kwargs": {"enable_thinking": bool(think), **effort}}

"""The part of an answer that the client already has, and the test of whether a template would go on from it."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from msgspec.structs import replace

from lmedge_predictors.request import ChatRequest, Message

# It is put before the answer's last part when a template is tried, so that nothing else can be taken for that part.
MARK = "lmedge-resumes-here-5f0c9e1b"

# Gives the tokens in a request's prompt.
Count = Callable[[ChatRequest], Awaitable[int]]


class Begun(NamedTuple):
    """Exactly the pieces that were sent. A model goes on differently if even a space is added or trimmed."""

    text: str
    reasoning: str
    tokens: int
    is_exact: bool  # otherwise `tokens` is only the least that it can be
    prompt_tokens: int = 0  # of the request without the answer, if they are known

    def added_to(self, request: ChatRequest, mark: str = "") -> ChatRequest:
        """The request with the answer as its last message, or as the end of the client's own opening of one."""
        messages, last = request.messages, request.messages[-1]
        is_open = (last.role == "assistant" and not last.tool_calls) or (request.completion and request.completion.raw)
        earlier, last = (messages[:-1], last) if is_open else (messages, Message("assistant"))
        text, reasoning = (mark + self.text, self.reasoning) if self.text else ("", mark + self.reasoning)
        last = replace(last, text=last.text + text, reasoning=last.reasoning + reasoning)
        return replace(request, messages=(*earlier, last))

    async def counted(self, request: ChatRequest, rest: ChatRequest, count: Count) -> "Begun":
        """Text can come to other tokens when it is read than when it was written, so a count by pieces is preferred."""
        if self.is_exact and self.prompt_tokens:
            return self
        before = await count(request)
        tokens = self.tokens if self.is_exact else max(await count(rest) - before, self.tokens)
        return self._replace(tokens=tokens, is_exact=True, prompt_tokens=self.prompt_tokens or before)

    def is_continued_by(self, prompt: str) -> bool:
        """`prompt` is what the template made of the marked request."""
        return prompt.endswith(MARK + (self.text or self.reasoning)) and self.reasoning in prompt


class Continuation(NamedTuple):
    request: ChatRequest  # its answer is the rest of the broken one
    begun: Begun  # with its tokens, and the prompt's, counted as well as the node can

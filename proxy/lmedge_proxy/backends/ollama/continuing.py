"""Works out how an Ollama node can finish a broken answer.

Most templates close a last assistant message and begin a new answer, and nothing in the reply shows it. So the node is
asked for the prompt that its template makes, and is then given that prompt and the answer so far as raw text. A raw
prompt has no images, and its answer is not searched for tool calls. A request with either therefore needs a template
that is seen to leave the message open.
"""

from typing import NamedTuple

import msgspec
from msgspec import Struct, field
from msgspec.structs import replace

from lmedge_predictors.request import ChatRequest, Completion, Message, kept_loaded
from lmedge_predictors.tag import Tag
from lmedge_proxy.backends.faults import CannotResume
from lmedge_proxy.backends.ollama.chat_body import chat_body, path_for, rendering_body
from lmedge_proxy.backends.ollama.errors import classify
from lmedge_proxy.backends.ollama.reader import ChatReader
from lmedge_proxy.backends.resuming import MARK, Begun, Continuation
from lmedge_proxy.backends.transport import Transport
from lmedge_proxy.backends.watchdog import Watchdog
from lmedge_proxy.events import Done


class _Debug(Struct):
    rendered_template: str = ""


class _Rendered(Struct):
    debug: _Debug = field(default_factory=_Debug, name="_debug_info")


class Continuing(NamedTuple):
    http: Transport
    tag: Tag
    window: int | None
    watchdog: Watchdog

    async def continuation(self, request: ChatRequest, begun: Begun) -> Continuation:
        if not begun.text or (begun.reasoning and request.completion):
            raise self._refusal("Ollama would take the rest of a thought for the answer")
        if request.tools or any(message.images for message in request.messages):
            if request.completion or not begun.is_continued_by(await self._rendered(begun.added_to(request, MARK))):
                raise self._refusal("its template would begin a new answer, and a raw prompt has no tools or images")
            rest = begun.added_to(request)
        else:
            prompt = await self._opening(request, begun) + begun.text
            rest = replace(request, messages=(Message("user", prompt),), completion=Completion(raw=True), think=False)
        return Continuation(rest, await begun.counted(request, rest, self._prompt_tokens))

    async def _opening(self, request: ChatRequest, begun: Begun) -> str:
        """All that comes before the answer's text."""
        if request.completion and request.completion.raw:
            return request.messages[-1].text
        if request.completion or "thinking" not in self.tag.capabilities:
            return await self._rendered(request)
        # The marks around a thought, even an empty one, were not sent to the client. The template puts them back.
        framed, marked, _ = (await self._rendered(begun.added_to(request, MARK))).rpartition(MARK)
        if not begun.reasoning:
            bare = await self._rendered(request)
            return framed if marked and framed.startswith(bare) else bare
        if not (marked and begun.reasoning.strip() in framed):
            raise self._refusal("its template leaves the thought out")
        return framed

    async def _rendered(self, request: ChatRequest) -> str:
        body = rendering_body(kept_loaded(request), self.tag, self.window, self.http.node.version)
        reply = await self.http.call(path_for(request), body, self.watchdog, classify)
        try:
            prompt = msgspec.json.decode(reply, type=_Rendered).debug.rendered_template
        except (ValueError, msgspec.DecodeError, RecursionError):
            prompt = ""
        if not prompt:
            raise self._refusal("it does not show what its template makes")
        return prompt

    async def _prompt_tokens(self, request: ChatRequest) -> int:
        """Ollama counts only by generating. The prompt stays in its cache, so it is not read again for the answer."""
        node = self.http.node
        body = chat_body(replace(kept_loaded(request), max_tokens=1), self.tag, self.window, node.version)
        reader, reply = (
            ChatReader(node.name, body),
            await self.http.call(path_for(request), body, self.watchdog, classify),
        )
        events = *reader.feed(reply), *reader.close()
        return sum(event.timings.prompt_tokens for event in events if isinstance(event, Done))

    def _refusal(self, reason: str) -> CannotResume:
        return CannotResume(self.http.node.name, f"cannot continue the answer, since {reason}")

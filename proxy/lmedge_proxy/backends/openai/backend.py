"""A server of which only OpenAI's routes are known. A subclass lists more, and says what its engine takes."""

import re
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from functools import partial
from typing import Any

import msgspec
from msgspec.structs import replace

from lmedge_config.servers import settings_for
from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_predictors.observation import Timings
from lmedge_predictors.request import ChatRequest, Message
from lmedge_predictors.tag import Tag
from lmedge_proxy.backends import faults
from lmedge_proxy.backends.grammars.answer_schemas import schema_notes
from lmedge_proxy.backends.interface import Backend, Embedded
from lmedge_proxy.backends.openai.chat_body import chat_body, is_raw
from lmedge_proxy.backends.openai.embedding import embed
from lmedge_proxy.backends.openai.engine import Body, Engine
from lmedge_proxy.backends.openai.errors import Lacks, classify
from lmedge_proxy.backends.openai.listing import listed_models, model_from
from lmedge_proxy.backends.openai.models import Model, describe
from lmedge_proxy.backends.openai.reader import StreamReader
from lmedge_proxy.backends.resuming import MARK, Begun, Continuation
from lmedge_proxy.backends.transport import Sink, Transport
from lmedge_proxy.backends.watchdog import Watchdog
from lmedge_proxy.events import Done
from lmedge_router.embedding.windows import Window
from lmedge_router.state.changes import LoadedListed, TagsListed
from lmedge_router.state.node import Loaded, NodeTraits

# A model whose size was guessed this badly was chosen on wrong grounds, and would teach a wrong speed.
_WRONG_SIZE = 1.5
_NAMES_THE_LIMIT = re.compile(r"max_(completion_)?tokens|output tokens|in the completion")


class OpenAiServer(Backend):
    kind = "openai"
    engine = Engine()
    _sends_progress = False  # as reasoning, while a model loads

    def __init__(self, transport: Transport) -> None:
        super().__init__(transport)
        transport.closes_idle = True
        self._version = ""
        self._most_models = 1  # that it keeps loaded at once, of those that load on demand
        self._models: dict[str, Model] = {}  # by id, from the latest poll
        self._lacking: dict[str, set[str]] = defaultdict(set)  # by id: capabilities that the server has refused
        self._named_in_replies: set[str] = set()  # the ids that replies have been seen to repeat
        self._streams: Counter[str] = Counter()  # by id: the requests that it has from this process

    async def recognises(self) -> bool:
        await listed_models(self._http)
        return True

    async def list_tags(self, cloud_models: bool) -> TagsListed:
        self._models = {model.id: model for model in await self._list_models()}
        return self._listed(self._version)

    async def list_loaded(self) -> LoadedListed:
        loaded = (model for model in self._models.values() if model.is_loaded)
        return LoadedListed([Loaded(self._described(model)[0].key, 0, 0, 0) for model in loaded])

    async def generate(
        self, request: ChatRequest, tag: Tag, window: int | None, watchdog: Watchdog, sink: Sink
    ) -> None:
        if request.completion and (request.completion.template or request.completion.context):
            raise faults.BadRequest(self._node.name, "takes no template or context, which only Ollama does")
        if is_raw(request) and request.messages[-1].images:
            raise faults.BadRequest(self._node.name, "takes no images with a raw prompt")
        async with self._using(tag, watchdog, request):
            if request.load_only:
                await self._load(tag, watchdog)
                if taking := sink([Done("stop", Timings())]):
                    await taking
                return
            # A limit beyond the window means none, and some servers refuse it.
            if (request.max_tokens or 0) >= self._node.default_window(tag):
                request = replace(request, max_tokens=None)
            try:
                await self._answer(request, tag, watchdog, sink)
            except faults.Overflow as overflow:
                # vLLM refuses a prompt that fits if the limit does not fit as well. The window is then the lower limit.
                if not (request.max_tokens and _NAMES_THE_LIMIT.search(overflow.problem)):
                    raise
                await self._answer(replace(request, max_tokens=None), tag, watchdog, sink)

    def notes(self, request: ChatRequest, tag: Tag) -> Iterator[str]:
        engine = self._engine_for(tag)
        yield from engine.notes(request, tag)
        if engine.uses_grammars and (engine.forces_by_schema or not request.must_call_tool):
            yield from schema_notes(request, engine.title)

    async def continuation(
        self, request: ChatRequest, begun: Begun, tag: Tag, window: int | None, watchdog: Watchdog
    ) -> Continuation:
        call, rest = partial(self._call, tag.weights, watchdog), begun.added_to(request)
        async with self._using(tag, watchdog, request):
            engine, marked = self._engine_for(tag), begun.added_to(request, MARK)
            if is_raw(request):
                continues = engine.continues and not begun.reasoning
            elif (begun.reasoning or "thinking" in tag.capabilities) and not engine.continues_thinkers:
                continues = False
            else:
                continues = begun.is_continued_by(await engine.prompt_of(call, chat_body(marked, tag, engine)))
            if not continues:
                raise faults.CannotResume(self._node.name, "cannot be seen to continue the answer where it stopped")
            counted = await begun.counted(request, rest, lambda each: engine.count(call, chat_body(each, tag, engine)))
        return Continuation(rest, counted)

    async def embed(self, request: EmbeddingRequest, tag: Tag, window: Window, watchdog: Watchdog) -> Embedded:
        async with self._using(tag, watchdog):
            if request.texts:
                return await embed(self._http, request, tag.weights, watchdog)
            # These servers refuse an empty batch, which asks only for a load.
            embedded = await embed(self._http, replace(request, texts=("a",)), tag.weights, watchdog)
            return Embedded(embedded.vectors[:0, :0], Timings())

    async def _list_models(self) -> list[Model]:
        return [*map(model_from, await listed_models(self._http))]

    def _engine_for(self, tag: Tag) -> Engine:
        return self.engine

    def _turn_for(self, model: Model) -> AbstractAsyncContextManager[None]:
        """Wraps each request, for a server that cannot be given any request at any time."""
        return nullcontext()

    async def _prepare(self, model: Model, watchdog: Watchdog) -> Model:
        """Comes before each request, and may load the model. Returns what is then known of it."""
        return model

    def _path(self, model_id: str, path: str) -> str:
        """Where one of the engine's own routes is for this model."""
        return path

    async def _answer(self, request: ChatRequest, tag: Tag, watchdog: Watchdog, sink: Sink) -> None:
        path = "/v1/completions" if is_raw(request) else "/v1/chat/completions"
        body = msgspec.json.encode(chat_body(request, tag, self._engine_for(tag)))
        finds_thoughts = not (is_raw(request) or request.messages[-1].role == "assistant")
        reader = StreamReader(self._node.name, body, request.top_logprobs or 0, finds_thoughts, self._sends_progress)
        # llama-server answers under any name, so after a restart only its reply shows that the model is another.
        reader.expected_model = tag.weights if tag.weights in self._named_in_replies else None
        try:
            await self._http.stream(path, body, watchdog, classify, reader, sink)
        except faults.NodeFault as fault:
            fault.token_counts = reader.token_counts
            if isinstance(fault, faults.TagMissing):
                self._named_in_replies.discard(tag.weights)
            raise
        if reader.model == tag.weights:
            self._named_in_replies.add(tag.weights)

    async def _load(self, tag: Tag, watchdog: Watchdog) -> None:
        if self._node.traits_of(tag).loads_on_demand:
            await self._answer(ChatRequest("", (Message("user", "Hi"),), max_tokens=1), tag, watchdog, lambda _: None)

    @asynccontextmanager
    async def _using(self, tag: Tag, watchdog: Watchdog, request: ChatRequest | None = None) -> AsyncIterator[None]:
        """Wraps each use of a model. What it shows the listing to have got wrong is corrected there."""
        model_id = tag.weights
        if model_id not in self._models:
            await self._list_now(model_id)
        listed = self._models[model_id]
        self._streams[model_id] += 1
        try:
            async with self._turn_for(listed):
                before, engine = self._models.get(model_id, listed), self._engine_for(tag)
                if (model := await self._prepare(before, watchdog)) != before:
                    self._models[model_id] = model
                    self._http.report(self._listed(None))
                if request and (model != before or self._node.tags.get(tag.key) != tag):
                    self._check(request, tag, model, is_same_engine=self._engine_for(tag) is engine)
                yield
        except Lacks as lack:
            self._lacking[model_id].add(lack.capability)
            self._http.report(self._listed(None))
            raise
        except faults.SharedWindowFull as full:
            full.streams = self._streams[model_id]
            if full.streams == 1 and listed.may_truncate:
                # LM Studio says the same of one prompt that is too long.
                raise faults.Overflow(self._node.name, "it does not fit the window") from None
            raise
        finally:
            self._streams[model_id] -= 1

    async def _list_now(self, model_id: str) -> None:
        """A node that a reload has renamed can be sent a request before its first poll."""
        try:
            await self.list_tags(False)
        except faults.NoAnswer as silence:
            raise faults.NodeFault(self._node.name, str(silence)) from None
        if model_id not in self._models:
            raise faults.TagMissing(self._node.name, "no longer has the model")

    def _check(self, request: ChatRequest, tag: Tag, model: Model, is_same_engine: bool) -> None:
        """Raises if the request was placed on the strength of something that has turned out to be untrue."""
        known, messages = self._described(model)[0], request.messages
        used = {
            "tools": request.tools or any(message.tool_calls or message.role == "tool" for message in messages),
            "vision": any(message.images for message in messages),
            "completion": True,
        }
        if lacking := next((name for name, is_used in used.items() if is_used and name not in known.capabilities), ""):
            raise faults.Misdescribed(self._node.name, f"turned out to offer no {lacking} for {tag.name}")
        # If its name has changed, it has turned out to be other weights than the tag's, or the same as another's.
        named = self._node.tags.get(tag.key)
        is_same_tag = named and (named.digest, named.weights) == (tag.digest, tag.weights)
        if not (is_same_tag and is_same_engine and 1 / _WRONG_SIZE < known.parameters / tag.parameters < _WRONG_SIZE):
            raise faults.Misdescribed(self._node.name, f"described {tag.name} anew once it had loaded it")

    async def _call(self, model_id: str, watchdog: Watchdog, path: str, body: Body | None = None) -> Any:
        """A reply that is not JSON counts as one that tells nothing."""
        sent = b"" if body is None else msgspec.json.encode(body)
        reply = await self._http.call(self._path(model_id, path), sent, watchdog, classify)
        try:
            return msgspec.json.decode(reply)
        except (ValueError, msgspec.DecodeError, RecursionError):
            return None

    def _listed(self, version: str | None) -> TagsListed:
        # Of two ids that differ only in letter case or folder, the first is kept.
        described = {each[0].key: each for each in map(self._described, reversed(self._models.values()))}
        tags = [tag for tag, _ in reversed(described.values())]
        return TagsListed(tags, {tag.key: described[tag.key][1] for tag in tags}, version, self._most_models)

    def _described(self, model: Model) -> tuple[Tag, NodeTraits]:
        node = self._node.settings
        tag, traits = describe(model, settings_for(node, model.id), node.url, node.slots)
        lacking = self._lacking.get(model.id)
        return replace(tag, capabilities=tag.capabilities - lacking) if lacking else tag, traits

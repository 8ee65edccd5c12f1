"""POST /v1/completions, both ways."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Annotated, Any, ClassVar

from msgspec import Meta
from msgspec.structs import replace

from lmedge_predictors.request import Completion, Message
from lmedge_proxy.api.bodies.decoding import decode_body
from lmedge_proxy.api.bodies.notes import note, notes, taking_notes
from lmedge_proxy.api.dialect import Answer, Call
from lmedge_proxy.api.openai.choices import MOST_CHOICES, ChoicesReply, repeated
from lmedge_proxy.api.openai.shared_fields import STRICT, SharedFields, TopLogprobs
from lmedge_proxy.api.translation.common_fields import common_request
from lmedge_proxy.errors import invalid, unsupported
from lmedge_proxy.events import Delta, Event, Finished, Started


class _Body(SharedFields, kw_only=True):
    STRICT: ClassVar[frozenset[str] | None] = STRICT | {
        *("prompt", "suffix", "logprobs", "max_tokens", "seed", "presence_penalty", "frequency_penalty"),
        "stream_options",
    }

    prompt: str | Annotated[list[Any], Meta(min_length=1)] = ""
    suffix: str | None = None
    echo: bool | None = None
    best_of: int | None = None
    logprobs: bool | TopLogprobs | None = None
    raw: bool | None = None

    @property
    def top_logprobs(self) -> int | None:
        return None if self.logprobs is None or self.logprobs is False else int(self.logprobs)


@taking_notes
def read_completion(raw: bytes, headers: Mapping[str, str]) -> Call:
    body = decode_body(raw, _Body)
    prompts, n = body.prompt if isinstance(body.prompt, list) else [body.prompt], body.choices
    _refuse_the_impossible(body, prompts, n)
    request, thinking = common_request(body, headers, body.safety_identifier or body.user)
    if thinking.think:
        note(f"{thinking.param} was ignored, because a text completion has no place for reasoning.")
    if (body.best_of or 1) > n:
        note("best_of was ignored. Ask for n choices with logprobs, and pick one.")
    if not any(prompts) and not body.suffix:
        note("The prompt is empty.")
    completion = read_gap(body.suffix, bool(body.raw))
    # Reasoning would use up the tokens unseen.
    request = replace(request, completion=completion, think=False, top_logprobs=body.top_logprobs, notes=notes())
    # Ollama takes an empty prompt for a request to load, and an editor sends one at the start of a file.
    asked = [replace(request, messages=(Message("user", prompt or " "),)) for prompt in prompts]
    requests = tuple(choice for each in asked for choice in repeated(each, n))
    reply = partial(_Reply, n=n, include_usage=body.wants_usage, prompts=prompts, echo=bool(body.echo))
    return Call(requests, bool(body.stream), reply)


def read_gap(suffix: str | None, raw: bool) -> Completion:
    if suffix and raw:
        note("suffix was ignored, because it needs the model's template, which raw leaves out.")
    return Completion(suffix="" if raw else suffix or "", raw=raw)


def _refuse_the_impossible(body: _Body, prompts: Sequence[Any], n: int) -> None:
    if not all(isinstance(prompt, str) for prompt in prompts):
        raise unsupported("prompt", "prompt must be text or a list of texts: token ids differ from model to model.")
    if len(prompts) * n > MOST_CHOICES:
        raise invalid("prompt", f"and n ask for {len(prompts) * n} choices, and the most is {MOST_CHOICES}")
    if body.echo and body.top_logprobs is not None:
        raise unsupported("echo", "echo with logprobs is not supported: Ollama gives none for the prompt.")


class _Reply(ChoicesReply):
    id_prefix, whole_kind, chunk_kind = "cmpl-", "text_completion", "text_completion"

    def __init__(
        self, request_id: str, created: float, n: int, include_usage: bool, prompts: Sequence[str], echo: bool
    ) -> None:
        super().__init__(request_id, created, n, include_usage)
        self._prompts, self._echo = prompts, echo
        self._offsets: Counter[int] = Counter()

    def _whole_choice(self, answer: Answer, choice: int) -> dict[str, Any]:
        return {"text": self._echoed(choice) + answer.text, "logprobs": self._logprobs(answer.deltas, choice)}

    def _partial_choice(self, event: Event, choice: int) -> dict[str, Any] | None:
        match event:
            case Delta() if event.text or event.text_logprobs:
                return {"text": event.text, "logprobs": self._logprobs([event], choice)}
            case Started() if self._echo:
                return {"text": self._echoed(choice), "logprobs": None}
            case Finished():
                return {"text": "", "logprobs": None}
        return None

    def _echoed(self, choice: int) -> str:
        return self._prompts[choice // self._n] if self._echo else ""

    def _logprobs(self, deltas: Sequence[Delta], choice: int) -> dict[str, Any] | None:
        if not (entries := [entry for delta in deltas for entry in delta.text_logprobs]):
            return None
        offsets = []
        for entry in entries:
            offsets.append(len(self._prompts[choice // self._n]) + self._offsets[choice])
            self._offsets[choice] += len(entry.token)
        return {
            "tokens": [entry.token for entry in entries],
            "token_logprobs": [entry.logprob for entry in entries],
            "top_logprobs": [{each.token: each.logprob for each in (*entry.top_logprobs, entry)} for entry in entries],
            "text_offset": offsets,
        }

"""What the fast nodes say, in Ollama's two dialects and as llama-server says it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from msgspec import Raw, Struct
from msgspec.json import encode

_CREATED, _EXPIRES = "2026-01-01T00:00:00.000000000Z", "2300-01-01T00:00:00Z"


class Pace(Struct):
    """With no gap, a stream's chunks come in one write."""

    chunks: int = 64
    gap_s: float = 0.0


class Listings(Struct):
    version: Raw
    tags: dict[str, dict[str, Any]]
    shown: dict[str, Raw]


class Dialect(NamedTuple):
    media_type: bytes
    piece: Callable[[str, str], bytes]
    last: Callable[[str, int, Pace], bytes]
    whole: Callable[[str, int, Pace], bytes]


def word(number: int) -> str:
    return f"word{number} "


def answer(chunks: int) -> str:
    return "".join(map(word, range(chunks)))


def in_memory(listings: Listings, windows: Mapping[str, int]) -> bytes:
    models = [
        {field: listings.tags[name][field] for field in ("name", "model", "digest", "size", "details")}
        | {"expires_at": _EXPIRES, "size_vram": 0, "context_length": window}
        for name, window in windows.items()
    ]
    return encode({"models": models})


def _line(model: str, text: str, **rest: object) -> bytes:
    message = {"role": "assistant", "content": text}
    return encode({"model": model, "created_at": _CREATED, "message": message, "done": bool(rest), **rest}) + b"\n"


def _last_line(model: str, prompt_tokens: int, pace: Pace, text: str = "") -> bytes:
    load_ns, prefill_ns, decode_ns = 10_000, 100_000, round(pace.chunks * pace.gap_s * 1e9) + 100_000
    return _line(
        model,
        text,
        done_reason="stop",
        total_duration=load_ns + prefill_ns + decode_ns,
        load_duration=load_ns,
        prompt_eval_count=prompt_tokens,
        prompt_eval_duration=prefill_ns,
        eval_count=pace.chunks,
        eval_duration=decode_ns,
    )


def _completion(kind: str, model: str, **rest: object) -> bytes:
    head = {"id": "chatcmpl-1", "object": kind, "created": 1_767_225_600, "model": model}
    return encode({**head, "system_fingerprint": "fp_ollama", **rest})


def _event(model: str, text: str, finish_reason: str | None = None) -> bytes:
    choice = {"index": 0, "delta": {"role": "assistant", "content": text}, "finish_reason": finish_reason}
    return b"data: %b\n\n" % _completion("chat.completion.chunk", model, choices=[choice])


def _usage(prompt_tokens: int, chunks: int) -> dict[str, int]:
    return {"prompt_tokens": prompt_tokens, "completion_tokens": chunks, "total_tokens": prompt_tokens + chunks}


def _whole_completion(model: str, prompt_tokens: int, pace: Pace) -> bytes:
    choice = {"index": 0, "message": {"role": "assistant", "content": answer(pace.chunks)}, "finish_reason": "stop"}
    return _completion("chat.completion", model, choices=[choice], usage=_usage(prompt_tokens, pace.chunks))


def _llama_event(model: str, delta: dict[str, str], tokens: int, finish_reason: str | None = None) -> bytes:
    """Each chunk has the timings so far, as LMEdge asks of llama-server."""
    choice = {"finish_reason": finish_reason, "index": 0, "delta": delta}
    counts = {"cache_n": 0, "prompt_n": 30, "prompt_ms": 0.1, "predicted_n": tokens, "predicted_ms": 0.1 * tokens}
    rates = {f"{part}_per_{unit}": 1 / 3 for part in ("prompt", "predicted") for unit in ("token_ms", "second")}
    return b"data: %b\n\n" % _completion("chat.completion.chunk", model, choices=[choice], timings=counts | rates)


LLAMA_MODELS = encode({"data": [{"id": "Llama-3.2-3B-Instruct-Q4_K_M.gguf", "owned_by": "llamacpp"}]})
LLAMA_PROPS = encode({"default_generation_settings": {"n_ctx": 4_096}})
LLAMA = Dialect(
    b"text/event-stream",
    lambda model, text: _llama_event(model, {"content": text}, 1),
    lambda model, _, pace: _llama_event(model, {}, pace.chunks, "stop") + b"data: [DONE]\n\n",
    _whole_completion,
)
OLLAMA = Dialect(
    b"application/x-ndjson",
    _line,
    _last_line,
    lambda model, prompt_tokens, pace: _last_line(model, prompt_tokens, pace, answer(pace.chunks)),
)
OPENAI = Dialect(
    b"text/event-stream",
    _event,
    lambda model, *_: _event(model, "", "stop") + b"data: [DONE]\n\n",
    _whole_completion,
)

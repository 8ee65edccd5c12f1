"""POST /api/embed and its forerunner /api/embeddings, in and out. With no text, either loads or unloads a model."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import msgspec

from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_predictors.request import ToolCall
from lmedge_proxy.api.bodies.decoding import decode_body, read_preferences
from lmedge_proxy.api.bodies.notes import notes, taking_notes
from lmedge_proxy.api.embedding import EmbeddingCall, Embeddings
from lmedge_proxy.api.ollama.replies import LinesReply
from lmedge_proxy.api.translation.embedding_fields import EmbeddingFields, read_model, read_texts, with_long_list
from lmedge_proxy.api.translation.ollama_options import KeepAlive, OllamaOptions, given_options, read_keep_alive
from lmedge_proxy.events import Delta

_STRICT = frozenset({"model", "keep_alive", "lmedge"})


class _Shared(EmbeddingFields, kw_only=True):
    options: OllamaOptions | None = None
    keep_alive: KeepAlive | None = None
    truncate: bool | None = None


class _Embed(_Shared, kw_only=True):
    STRICT: ClassVar[frozenset[str] | None] = _STRICT | {"input", "truncate", "dimensions"}

    input: str | list[Any] | None = None


class _Legacy(_Shared, kw_only=True):
    STRICT: ClassVar[frozenset[str] | None] = _STRICT | {"prompt"}

    prompt: str | None = None


class Unloaded(LinesReply):
    def _output(self, delta: Delta, calls: Sequence[ToolCall]) -> dict[str, Any]:
        return {"embeddings": []}


class LegacyUnloaded(LinesReply):
    def _output(self, delta: Delta, calls: Sequence[ToolCall]) -> dict[str, Any]:
        return {"embedding": []}


@taking_notes
def read_embed(raw: bytes, headers: Mapping[str, str]) -> EmbeddingCall:
    body = decode_body(raw, _Embed)
    return EmbeddingCall(_request(body, read_texts(body.input), headers), _write)


@taking_notes
def read_legacy(raw: bytes, headers: Mapping[str, str]) -> EmbeddingCall:
    body = decode_body(raw, _Legacy)
    return EmbeddingCall(_request(body, read_texts(body.prompt), headers), _write_legacy)


def _request(body: _Shared, texts: tuple[str, ...], headers: Mapping[str, str]) -> EmbeddingRequest:
    options = given_options(body.options)
    if options.get("num_batch", 1) < 1:
        # It means that none is set, and must not replace the one that a long input is given.
        del options["num_batch"]
    return EmbeddingRequest(
        model=read_model(body.model),
        texts=texts,
        dimensions=body.width,
        truncate=body.truncate,
        options=options,
        keep_alive=read_keep_alive(body.keep_alive),
        preferences=read_preferences(body.lmedge, headers, None),
        cuts_by_default=True,
        notes=notes(),
    )


def _write(embeddings: Embeddings) -> Iterator[bytes]:
    report = embeddings.report
    others = {
        "model": report.model,
        "total_duration": round(max(report.wait_s + report.actual_s, embeddings.load_s, 1e-3) * 1e9),
        "load_duration": round(embeddings.load_s * 1e9),
        "prompt_eval_count": embeddings.tokens,
        "lmedge": report,
    }
    return with_long_list("embeddings", (rows.tolist() for rows in embeddings.in_steps()), others)


def _write_legacy(embeddings: Embeddings) -> Iterator[bytes]:
    vector: list[float] = next((rows[0].tolist() for rows in embeddings.in_steps()), [])
    yield msgspec.json.encode({"embedding": vector, "model": embeddings.report.model, "lmedge": embeddings.report})

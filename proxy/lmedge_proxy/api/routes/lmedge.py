"""The routes that are LMEdge's own."""

from contextlib import closing
from functools import partial
from typing import Annotated, Any

import msgspec
from litestar import Response, get, post
from msgspec import Meta, Struct
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from lmedge_proxy.api.bodies.decoding import convert, decode_body
from lmedge_proxy.api.guards.access import Caller, check_scraper
from lmedge_proxy.api.guards.redaction import public_explanation, public_trace
from lmedge_proxy.api.openai.chat_request import read_chat
from lmedge_proxy.api.proxy import Proxy
from lmedge_proxy.api.routes.entry import AnyRequest, admit, dry_job, untraced
from lmedge_proxy.dispatch.dry_run import Explanation, explain
from lmedge_proxy.errors import RequestError, invalid, shown
from lmedge_proxy.model_ratings import ModelRatings, model_ratings
from lmedge_proxy.queue import Queue, queue_of
from lmedge_proxy.registry.runs import MOST_RUN_CHARS
from lmedge_proxy.registry.store import TraceStore
from lmedge_proxy.registry.summaries import summaries
from lmedge_proxy.registry.trace import Outcome, Trace
from lmedge_proxy.status import Status


class _TraceQuery(Struct):
    limit: Annotated[int, Meta(ge=1)] = 100
    after: str | None = None
    model: str | None = None
    node: str | None = None
    outcome: Outcome | None = None


class _RecentQuery(Struct):
    limit: Annotated[int, Meta(ge=1)] = 200


class _Feedback(Struct, omit_defaults=True):
    id: str
    correct: bool
    run: Annotated[str, Meta(min_length=1, max_length=MOST_RUN_CHARS)] | None = None


_MAX_PAGE, _MAX_RECENT = 10_000, 1_000
_MAX_PAGE_TEXT_CHARS = 8 * 10**6


@post("/lmedge/v1/explain", status_code=200)
async def explain_request(request: AnyRequest) -> Explanation:
    read = partial(read_chat, headers=request.headers, default_model="auto")
    # The page asks for an explanation every second, which would leave its admin key nothing to send with.
    proxy, caller, call = await untraced(request, read, is_free_for_admins=True)
    explanation = explain(proxy.dispatcher, dry_job(proxy, caller, call.requests[0], "explain"))
    return explanation if caller.admin else public_explanation(explanation)


@get("/lmedge/v1/traces")
async def traces(request: AnyRequest) -> dict[str, Any]:
    proxy, caller = admit(request)
    caller.require_admin("list traces")
    query = convert(dict(request.query_params), _TraceQuery, "")
    await proxy.peers.catch_up()
    return await proxy.recorder.read(partial(_page, query))


def _page(query: _TraceQuery, store: TraceStore) -> dict[str, Any]:
    """A page has at least one trace, however large, so that a client can always go on to the next."""
    limit, text_chars = min(query.limit, _MAX_PAGE), 0
    page: list[dict[str, Any]] = []
    newest = store.newest(limit + 1, after=query.after, model=query.model, node=query.node, outcome=query.outcome)
    with closing(newest):
        for listed in newest:
            text_chars += listed.text_chars
            if len(page) == limit or (page and text_chars > _MAX_PAGE_TEXT_CHARS):
                return {"object": "list", "data": page, "has_more": True}
            page.append(listed.trace)
    return {"object": "list", "data": page, "has_more": False}


@get("/lmedge/v1/recent")
async def recent(request: AnyRequest) -> dict[str, Any]:
    proxy, caller = admit(request)
    caller.require_admin("list traces")
    limit = min(convert(dict(request.query_params), _RecentQuery, "").limit, _MAX_RECENT)
    return {"object": "list", "data": await proxy.recorder.read(lambda store: summaries(store, limit))}


@get("/lmedge/v1/queue")
async def queue(request: AnyRequest) -> Queue:
    proxy, caller = admit(request)
    caller.require_admin("read the queue")
    return queue_of(proxy.dispatcher.scheduler, proxy.embeddings.scheduler.backlog, proxy.dispatcher.cluster.tags)


@get("/lmedge/v1/traces/{id:str}")
async def trace(request: AnyRequest) -> dict[str, Any]:
    proxy, caller = admit(request)
    found = await _own_trace(proxy, caller, request.path_params["id"])
    return found if caller.admin else public_trace(found)


@post("/lmedge/v1/feedback", status_code=200)
async def feedback(request: AnyRequest) -> _Feedback:
    proxy, caller = admit(request)
    read = partial(decode_body, shape=_Feedback)
    async with proxy.intake.taken(request.receive, request.headers, proxy.settings, read) as given:
        found = await _own_trace(proxy, caller, given.id)
    if given.run and not given.run.isprintable():
        raise invalid("run", "must be printable text on one line")
    if found["outcome"] != "ok":
        raise invalid("id", f"names a request that got no complete answer: its outcome is {found['outcome']}")
    await proxy.label(msgspec.convert(found, Trace), given.correct, given.run)
    return _Feedback(found["id"], given.correct, given.run)


async def _own_trace(proxy: Proxy, caller: Caller, wanted: str) -> dict[str, Any]:
    async def look() -> dict[str, Any] | None:
        found = await proxy.recorder.read(lambda store: store.get(wanted))
        return found if found and (caller.admin or found["owner"] == caller.name) else None

    if (found := await proxy.peers.find(look)) is None:
        message = f"There is no trace {shown(wanted)}. A request leaves its trace when it ends."
        raise RequestError(404, "trace_not_found", message)
    return found


@get("/lmedge/v1/status")
async def status(request: AnyRequest) -> Status:
    proxy, caller = admit(request)
    caller.require_admin("read the status")
    return proxy.status()


@get("/lmedge/v1/models")
async def models(request: AnyRequest) -> ModelRatings:
    proxy, caller = admit(request)
    caller.require_admin("read the ratings")
    return model_ratings(proxy.dispatcher)


@get("/metrics")
async def metrics(request: AnyRequest) -> Response[bytes]:
    proxy: Proxy = request.app.state.proxy
    check_scraper(proxy.settings, request.headers)
    return Response(generate_latest(proxy.metrics), headers={"content-type": CONTENT_TYPE_LATEST})


@get("/healthz")
async def healthz() -> dict[str, str]:
    return {"status": "ok"}


@get("/readyz")
async def readyz(request: AnyRequest) -> dict[str, str]:
    if not request.app.state.proxy.dispatcher.cluster.available_tags():
        raise RequestError(503, "not_ready", "No node in reach has listed a model. `lmedge check` tries each.")
    return {"status": "ready"}


ROUTES = (explain_request, traces, recent, queue, trace, feedback, status, models, metrics, healthz, readyz)

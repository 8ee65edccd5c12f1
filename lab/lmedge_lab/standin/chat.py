"""Handles the routes that generate text."""

import sys

from aiohttp import web

from lmedge_lab.catalog import SimulatedTag
from lmedge_lab.standin.bodies import GenerateBody, read_object
from lmedge_lab.standin.delivery import Delivery
from lmedge_lab.standin.dialects import Chat, Generate
from lmedge_lab.standin.generation import generate
from lmedge_lab.standin.library import full_name
from lmedge_lab.standin.node import Node
from lmedge_lab.standin.options import read_keep_alive_s
from lmedge_lab.standin.prompts import fit_prompt
from lmedge_lab.standin.script import Answer, Fault, Replay
from lmedge_lab.standin.steps import Step
from lmedge_lab.standin.wire import RefusalError, json_response


async def serve_generation(node: Node, dialect_type: type[Chat], request: web.Request) -> web.StreamResponse:
    try:
        sent = await read_object(request)
        if dialect_type in (Chat, Generate):
            node.requests.append(sent)
            node.request_headers.append(request.headers)
        dialect = dialect_type(sent)
    except RefusalError:
        if replay := _take_replay(node):
            return await _play(node, request, replay)
        raise
    if replay := _take_replay(node):
        return await _play(node, request, replay)
    if not dialect.body.messages:
        return await _load_or_unload(node, dialect)
    if dialect.body.render_only:
        return await _render(node, dialect)

    item = node.pending.popleft() if node.pending else None
    if item is None and node.respond:
        item = node.respond(dialect.body.model, dialect.body.messages[-1].content or "")
    if isinstance(item, Replay):
        return await _play(node, request, item)
    with Delivery(node, request) as delivery:
        if isinstance(item, Fault) and item.kind == "status":
            raise RefusalError(item.status, item.message)
        tag = _able_tag(node, dialect)
        answer, event = (item, None) if isinstance(item, Answer) else (item.answer if item else None, item)
        await delivery.send(dialect, tag, generate(node, tag, dialect.body, answer), event)
    return delivery.response


def _take_replay(node: Node) -> Replay | None:
    if node.pending and isinstance(replay := node.pending[0], Replay):
        node.pending.popleft()
        return replay
    return None


async def _play(node: Node, request: web.Request, replay: Replay) -> web.StreamResponse:
    with Delivery(node, request) as delivery:
        await delivery.replay(replay)
    return delivery.response


async def _load_or_unload(node: Node, dialect: Chat) -> web.Response:
    body = dialect.body
    if read_keep_alive_s(body.keep_alive) == 0:
        node.runners.expire(node.library.find(body.model).tag)
        return json_response(dialect.whole(Step(done_reason="unload")))
    async with node.runner_for(_able_tag(node, dialect), body, body.shift):
        return json_response(dialect.whole(Step(done_reason="load")))


async def _render(node: Node, dialect: Chat) -> web.Response:
    body = dialect.body
    async with node.runner_for(_able_tag(node, dialect), body, body.shift):
        prompt = fit_prompt(body, sys.maxsize, node.chars_per_token, node.leaves_turn_open)
    return json_response(dialect.whole(Step()) | {"_debug_info": {"rendered_template": prompt.text}})


def _able_tag(node: Node, dialect: Chat) -> SimulatedTag:
    body = dialect.body
    tag = node.library.find(body.model).tag
    if body.think and "thinking" not in tag.capabilities:
        raise RefusalError(400, f'"{body.model}" does not support thinking')
    if "completion" not in tag.capabilities:
        raise RefusalError(400, f'"{body.model}" does not support {dialect.action}')
    if body.tools and "tools" not in tag.capabilities:
        raise RefusalError(400, f"{full_name(tag.name)} does not support tools")
    if isinstance(body, GenerateBody) and body.suffix and "insert" not in tag.capabilities:
        raise RefusalError(400, f"{full_name(tag.name)} does not support insert")
    return tag

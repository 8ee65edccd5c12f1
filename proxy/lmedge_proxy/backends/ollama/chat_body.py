"""A neutral request in, the body of POST /api/chat or /api/generate out. Only what the client set is sent."""

from typing import Any

import msgspec
from msgspec.structs import asdict, replace

from lmedge_predictors.request import ChatRequest, Completion, Message
from lmedge_predictors.tag import Tag
from lmedge_proxy.backends.grammars.answer_schemas import answer_format
from lmedge_proxy.backends.ollama.tool_schemas import in_known_keywords
from lmedge_proxy.backends.ollama.versions import known_think


def chat_body(request: ChatRequest, tag: Tag, window: int | None, version: str = "") -> bytes:
    """`window` is None to leave the node its default. `version` is the node's."""
    return msgspec.json.encode(_fields(request, tag, window, version))


def rendering_body(request: ChatRequest, tag: Tag, window: int | None, version: str) -> bytes:
    """Asks for the prompt that the template makes. A version that lacks the field writes one token instead."""
    fields = _fields(replace(request, max_tokens=1), tag, window, version)
    return msgspec.json.encode(fields | {"stream": False, "_debug_render_only": True})


def path_for(request: ChatRequest) -> str:
    return "/api/generate" if request.completion else "/api/chat"


def _fields(request: ChatRequest, tag: Tag, window: int | None, version: str) -> dict[str, Any]:
    options = request.options | _given({"num_predict": request.max_tokens, "num_ctx": window})
    body = {
        "model": tag.name,
        **(_prompt(request, request.completion) if request.completion else _conversation(request)),
        # The node always streams, even if the client does not, since the first line shows that the model has loaded.
        "stream": True,
        "truncate": False,
        "format": answer_format(request).sent,
        "think": known_think(request.think, tag, version),
        "logprobs": None if request.top_logprobs is None else True,
        "top_logprobs": request.top_logprobs or None,
        "keep_alive": request.keep_alive,
        "options": options or None,
    }
    return _given(body)


def _conversation(request: ChatRequest) -> dict[str, Any]:
    tools = [
        {
            "type": "function",
            "function": {
                "name": tool.name,
                "description": tool.description,
                "parameters": in_known_keywords(tool.schema),
            },
        }
        for tool in request.tools
    ]
    messages = [] if request.load_only else [_message(message) for message in request.messages]
    return {"messages": messages, "tools": tools or None}


def _prompt(request: ChatRequest, completion: Completion) -> dict[str, Any]:
    *instructions, prompt = request.messages
    optional = {"system": instructions and instructions[0].text, "images": prompt.images, **asdict(completion)}
    return {"prompt": "" if request.load_only else prompt.text} | {key: v for key, v in optional.items() if v}


def _message(message: Message) -> dict[str, Any]:
    calls = [
        {"id": call.id, "function": {"index": index, "name": call.name, "arguments": call.arguments}}
        for index, call in enumerate(message.tool_calls)
    ]
    optional = {
        "thinking": message.reasoning,
        "images": message.images,
        "tool_calls": calls,
        "tool_name": message.tool_name,
        "tool_call_id": message.tool_call_id,
    }
    role = message.custom_role or message.role
    return {"role": role, "content": message.text} | {key: v for key, v in optional.items() if v}


def _given(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}

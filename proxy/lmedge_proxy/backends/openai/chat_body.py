"""A neutral request in, the body of a chat or a text completion out. Only what the client set is sent."""

from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
from msgspec.structs import replace

from lmedge_predictors.request import ChatRequest, Message
from lmedge_predictors.tag import Tag
from lmedge_proxy.backends.grammars.answer_schemas import answer_format
from lmedge_proxy.backends.openai.engine import Body, Engine

# How the base64 of each kind of image begins. Any other is called a PNG, since servers go by the bytes.
_IMAGE_TYPES = {"/9j/": "jpeg", "R0lG": "gif", "UklG": "webp", "Qk": "bmp"}


def is_raw(request: ChatRequest) -> bool:
    """Any other completion goes through the model's template, as it does on Ollama, and so is a chat."""
    return bool(request.completion and request.completion.raw)


def chat_body(request: ChatRequest, tag: Tag, engine: Engine) -> Body:
    options = {engine.options[name]: value for name, value in request.options.items() if name in engine.options}
    # The node always streams, even if the client does not, so that its silence and its pace can be seen.
    body: Body = {"model": tag.weights, "stream": True, **engine.counting, **options}
    logprobs = request.top_logprobs if engine.gives_logprobs(request) else None
    if is_raw(request):
        # With no `max_tokens` at all, a text completion stops after 16 tokens.
        body |= {"prompt": request.messages[-1].text, "max_tokens": request.max_tokens}
        return body | _format(request, engine) | ({} if logprobs is None else {"logprobs": max(logprobs, 1)})
    body |= _conversation(request, engine) | _tools(request, engine) | _format(request, engine)
    if request.max_tokens:
        body["max_tokens"] = request.max_tokens
    if request.think is not None and "thinking" in tag.capabilities:
        body |= engine.thinking(request.think)
    return body if logprobs is None else body | {"logprobs": True, "top_logprobs": max(logprobs, 1)}


def _conversation(request: ChatRequest, engine: Engine) -> Body:
    messages = list(request.messages)
    # A server continues one last message of the assistant's, and refuses two, or an empty one.
    while len(messages) > 1 and _is_opening(messages[-1]) and _is_opening(messages[-2]):
        last = messages.pop()
        messages[-1] = replace(messages[-1], text="\n\n".join(filter(None, (messages[-1].text, last.text))))
    if len(messages) > 1 and _is_opening(messages[-1]) and not (messages[-1].text or messages[-1].reasoning):
        messages.pop()
    body: Body = {"messages": [*_messages(messages)]}
    if engine.continues and _is_opening(messages[-1]):
        body |= {"continue_final_message": True, "add_generation_prompt": False}
    return body


def _is_opening(message: Message) -> bool:
    return message.role == "assistant" and not message.tool_calls


def _messages(messages: Sequence[Message]) -> Iterator[Body]:
    """Ollama's clients give calls and results no ids, which these servers need. Results then answer calls in order."""
    unanswered: list[str] = []
    for number, message in enumerate(messages):
        sent: Body = {"role": message.custom_role or message.role, "content": _content(message)}
        if message.reasoning:
            sent["reasoning_content"] = message.reasoning
        if message.tool_calls:
            unanswered = [call.id or f"c{number:04}n{index:03}" for index, call in enumerate(message.tool_calls)]
            arguments = (msgspec.json.encode(call.arguments).decode() for call in message.tool_calls)
            sent["tool_calls"] = [
                {"id": call_id, "type": "function", "function": {"name": call.name, "arguments": written}}
                for call_id, call, written in zip(unanswered, message.tool_calls, arguments, strict=True)
            ]
        if message.role == "tool":
            sent["tool_call_id"] = answered = message.tool_call_id or next(iter(unanswered), f"c{number:04}n000")
            unanswered = [call_id for call_id in unanswered if call_id != answered]
            sent |= {"name": message.tool_name} if message.tool_name else {}
        yield sent


def _content(message: Message) -> str | list[Body]:
    if not message.images:
        return message.text
    images = [{"type": "image_url", "image_url": {"url": _data_url(image)}} for image in message.images]
    return [*images, {"type": "text", "text": message.text}]


def _data_url(image: str) -> str:
    kind = next((kind for start, kind in _IMAGE_TYPES.items() if image.startswith(start)), "png")
    return f"data:image/{kind};base64,{image}"


def _tools(request: ChatRequest, engine: Engine) -> Body:
    if not request.tools:
        return {}
    functions = (
        {"name": tool.name, "description": tool.description, "parameters": tool.schema} for tool in request.tools
    )
    body: Body = {"tools": [{"type": "function", "function": function} for function in functions]}
    if request.must_call_tool and not engine.forces_by_schema:
        body["tool_choice"] = "required"
    return body if request.parallel_tool_calls else body | {"parallel_tool_calls": False}


def _format(request: ChatRequest, engine: Engine) -> Body:
    if request.must_call_tool and not engine.forces_by_schema:
        return {}
    wanted: Any = answer_format(request).sent if engine.uses_grammars else request.format
    if not wanted:
        return {}
    if wanted == "json" and not engine.uses_grammars:
        return {"response_format": {"type": "json_object"}}
    # LM Studio takes only a schema.
    schema = {"type": "object"} if wanted == "json" else wanted
    return {"response_format": {"type": "json_schema", "json_schema": {"name": "answer", "schema": schema}}}

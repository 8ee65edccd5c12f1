"""Stand-ins for the servers that cannot be installed for the tests, written from their documents and source."""

import asyncio
import json
import re
from collections import deque

import aiohttp
from aiohttp import web

WORDS = ["One", " two", " three", " four", " five", " six"]
ANSWER = "".join(WORDS)


def event(data):
    return f"data: {data if isinstance(data, str) else json.dumps(data)}\n\n".encode()


def chunk(finish_reason=None, **delta):
    choice = {"index": 0, "delta": delta, "finish_reason": finish_reason}
    return {"id": "chatcmpl-1", "object": "chat.completion.chunk", "choices": [choice]}


def error(status, message):
    return web.json_response({"error": {"message": message, "type": "Error", "code": status}}, status=status)


class Generic:
    """Lists ids, and answers chats and embeddings. `script` may hold a response, or the events of a stream."""

    counts_usage = True

    def __init__(self, *models):
        self.models, self.script, self.bodies, self.paths = list(models), deque(), [], []
        self.active, self.gate = 0, asyncio.Event()
        self.gate.set()

    def application(self):
        application = web.Application()
        application.router.add_route("*", "/{path:.*}", self._handle)
        return application

    async def _handle(self, request):
        self.paths.append(request.path)
        body = await request.json() if request.can_read_body else None
        if request.path == "/v1/chat/completions":
            self.bodies.append(body)
            return await self._chat(request, body)
        found = await self.route(request, body)
        return found if isinstance(found, web.StreamResponse) else web.json_response(found)

    async def route(self, request, body):
        if request.path == "/v1/embeddings":
            rows = [{"index": index, "embedding": [float(len(text)), 1.0]} for index, text in enumerate(body["input"])]
            return {"data": rows[::-1], "usage": {"prompt_tokens": len(rows)}}
        return {"data": self.listing()} if request.path == "/v1/models" else self.unknown(request)

    def listing(self):
        return [{"id": name, "object": "model"} for name in self.models]

    def unknown(self, request):
        return web.json_response({"detail": "Not Found"}, status=404)

    def refusal(self, body):
        return None

    def prompt(self, body):
        turns = "".join(f"<{message['role']}>{message['content']}</>" for message in body["messages"])
        return turns.removesuffix("</>") if body.get("continue_final_message") else f"{turns}<assistant>"

    def events(self, body):
        begun = self.prompt(body).rpartition("<assistant>")[2]
        words = WORDS[len(begun.split()) :][: body.get("max_tokens")]
        reason = "stop" if words[-1:] == WORDS[-1:] else "length"
        usage = {"prompt_tokens": 10 + len(begun.split()), "completion_tokens": len(words)}
        deltas = [chunk(role="assistant", content=""), *(chunk(content=word) for word in words), chunk(reason)]
        return [*deltas, *[{"choices": [], "usage": usage}] * self.counts_usage, "[DONE]"]

    async def _chat(self, request, body):
        scripted = self.script.popleft() if self.script else self.refusal(body)
        if isinstance(scripted, web.StreamResponse):
            return scripted
        self.active += 1
        await self.gate.wait()
        self.active -= 1
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await response.prepare(request)
        for each in scripted or self.events(body):
            await response.write(each if isinstance(each, bytes) else event(each))
        return response


class Vllm(Generic):
    window, takes_tools, is_alive = 2_000, True, True

    def listing(self):
        return [{"id": name, "root": name, "owned_by": "vllm", "max_model_len": self.window} for name in self.models]

    async def route(self, request, body):
        match request.path:
            case "/health":
                return web.Response(status=200 if self.is_alive else 503)
            case "/version":
                return {"version": "0.35.0"}
            case "/tokenize":
                return {"tokens": re.findall(r" ?\w+|.", self.prompt(body))}
            case "/detokenize":
                return {"prompt": "".join(body["tokens"])}
        return await super().route(request, body)

    def refusal(self, body):
        if "tools" in body and not self.takes_tools:
            return error(400, '"auto" tool choice requires --enable-auto-tool-choice and --tool-call-parser to be set')
        if 10 + body.get("max_tokens", 0) > self.window:
            asked = (
                f"you requested {body['max_tokens']} output tokens and your prompt contains at least 10 input tokens"
            )
            return error(400, f"This model's maximum context length is {self.window} tokens. However, {asked}.")
        return None


class LmStudio(Generic):
    """Its models are entries of /api/v1/models. With `is_older`, it has only /api/v0."""

    is_older = False

    def listing(self):
        return [{"id": model["key"], "owned_by": "organization_owner"} for model in self.models]

    def unknown(self, request):
        return {"error": f"Unexpected endpoint or method. ({request.method} {request.path})"}

    async def route(self, request, body):
        if request.path == "/api/v0/models":
            older = ({"id": m["key"], "type": "llm", "quantization": m["quantization"]["name"]} for m in self.models)
            return {"data": [model | {"state": "not-loaded", "max_context_length": 32_768} for model in older]}
        if request.path == "/api/v1/models" and not self.is_older:
            return {"models": self.models}
        if request.path == "/api/v1/models/unload":
            for model in self.models:
                model["loaded_instances"] = [
                    each for each in model["loaded_instances"] if each["id"] != body["instance_id"]
                ]
            return body
        return await super().route(request, body)


def lm_studio_model(key, size, window=None, **more):
    instances = [{"id": key, "config": {"context_length": window, "parallel": 4}}] if window else []
    return {
        "type": "llm",
        "key": key,
        "quantization": {"name": "Q4_K_M", "bits_per_weight": 4},
        "size_bytes": int(float(size[:-1]) * 6e8),
        "params_string": size,
        "loaded_instances": instances,
        "max_context_length": 32_768,
        "capabilities": {"vision": False, "trained_for_tool_use": True},
    } | more


class Swap(Generic):
    """llama-swap, with one model running at a time. `behind` has the URL of each model's server."""

    def __init__(self, behind, **aliases):
        super().__init__(*behind)
        self.behind, self.aliases, self.running = behind, aliases, None

    def listing(self):
        return [
            {
                "id": name,
                "owned_by": "llama-swap",
                "meta": {"llamaswap": {"type": "model", "aliases": self.aliases.get(name)}},
            }
            for name in self.models
        ]

    async def route(self, request, body):
        match request.path.split("/", 2)[1:]:
            case ["running"]:
                return {"running": [{"model": self.running, "state": "ready", "cmd": ""}] if self.running else []}
            case ["api", path] if path.startswith("models/unload/"):
                self.running = None
                return web.Response(text="OK")
            case ["upstream", path]:
                name = next(name for name in self.models if path.startswith(f"{name}/"))
                return await self._relay(request, name, path.removeprefix(name), body)
        return await super().route(request, body)

    async def _chat(self, request, body):
        return await self._relay(request, body["model"], request.path, body)

    async def _relay(self, request, name, path, body):
        self.running = name
        async with aiohttp.request(request.method, self.behind[name] + path, json=body) as reply:
            return web.Response(status=reply.status, body=await reply.read(), content_type=reply.content_type)

"""Handles the routes that describe a node and its tags."""

import hashlib
from typing import Any

from aiohttp import web

from lmedge_lab.catalog import SimulatedTag
from lmedge_lab.standin.bodies import ShowBody, as_shape, read_object
from lmedge_lab.standin.node import Node
from lmedge_lab.standin.wire import RefusalError, json_response, timestamp

_VERSION = "0.33.0"
_TEMPLATE = "{{ range .Messages }}<|{{ .Role }}|>\n{{ .Content }}<|end|>\n{{ end }}<|assistant|>\n"


async def serve_root(request: web.Request) -> web.Response:
    return web.Response(text="Ollama is running")


async def serve_version(request: web.Request) -> web.Response:
    return json_response({"version": _VERSION})


async def serve_tags(node: Node, request: web.Request) -> web.Response:
    models = []
    for installed in node.library:
        tag = installed.tag
        lengths = {"context_length": tag.context_limit, "embedding_length": tag.width}
        models.append(
            {
                **_identity(tag),
                "modified_at": timestamp(installed.modified_at),
                "size": tag.file_bytes,
                "details": _details(tag) | lengths,
                "capabilities": tag.listed_capabilities or tag.capabilities,
            }
        )
    return json_response({"models": models})


async def serve_ps(node: Node, request: web.Request) -> web.Response:
    models = [
        {
            **_identity(runner.tag),
            "size": runner.memory_bytes,
            "details": _details(runner.tag),
            "expires_at": timestamp(runner.expires_at),
            "size_vram": runner.memory_bytes if node.device.gpu else 0,
            "context_length": runner.setup.window,
        }
        for runner in node.runners.resident()
    ]
    return json_response({"models": models})


async def serve_show(node: Node, request: web.Request) -> web.Response:
    body = as_shape(await read_object(request), ShowBody)
    if not (body.model or body.name):
        raise RefusalError(400, "model is required")
    installed = node.library.find(body.model or body.name)
    tag = installed.tag
    parameters = {"num_ctx": str(tag.modelfile_window)} if tag.modelfile_window else {}
    parameters["stop"] = '"<|end|>"'
    return json_response(
        {
            "modelfile": _modelfile(tag, parameters),
            "parameters": "\n".join(f"{name:<30} {value}" for name, value in parameters.items()),
            "template": _TEMPLATE,
            "details": _details(tag),
            "model_info": _model_info(tag),
            "tensors": [{"name": "output_norm.weight", "type": "F32", "shape": [tag.width]}],
            "capabilities": tag.capabilities,
            "modified_at": timestamp(installed.modified_at),
        }
    )


def _sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _identity(tag: SimulatedTag) -> dict[str, str]:
    return {"name": tag.name, "model": tag.name, "digest": _sha256(repr(tag))}


def _details(tag: SimulatedTag) -> dict[str, Any]:
    size = f"{tag.parameters / 1e9:.1f}B" if tag.parameters >= 1e9 else f"{round(tag.parameters / 1e6, 2):g}M"
    return {
        "parent_model": tag.parent,
        "format": "gguf",
        "family": tag.family,
        "families": [tag.family],
        "parameter_size": size,
        "quantization_level": tag.quantization,
    }


def _modelfile(tag: SimulatedTag, parameters: dict[str, str]) -> str:
    lines = [
        # The real header has a commented FROM line too, which a careless parser would take for the blob.
        f"# FROM {tag.name}",
        "",
        f"FROM /models/blobs/sha256-{tag.weights_hash}",
        f'TEMPLATE "{_TEMPLATE}"',
        *(f"PARAMETER {name} {value}" for name, value in parameters.items()),
    ]
    return "\n".join(lines) + "\n"


def _model_info(tag: SimulatedTag) -> dict[str, Any]:
    shape = {
        "attention.head_count": tag.heads,
        "attention.head_count_kv": tag.kv_heads,
        "block_count": tag.layers,
        "context_length": tag.context_limit,
        "embedding_length": tag.width,
    }
    # A GGUF file need not state a head size that follows from its width.
    if tag.width != tag.heads * tag.head_size:
        shape |= {"attention.key_length": tag.head_size, "attention.value_length": tag.head_size}
    if "embedding" in tag.capabilities:
        shape["pooling_type"] = 1
    return {
        "general.architecture": tag.family,
        "general.parameter_count": tag.parameters,
        **{f"{tag.family}.{name}": value for name, value in shape.items()},
        "tokenizer.ggml.tokens": None,
    }
